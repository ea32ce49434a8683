"""Taking line averages while the chain samples."""

import math

import numpy as np

from pimc_sampler._jit.decorators import unchecked
from pimc_sampler._saved import Slot
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.control_variates.recorder import ControlVariates
from pimc_sampler.diagnostics.mapped.recorder import MappedEstimators
from pimc_sampler.diagnostics.rare_regions import estimators
from pimc_sampler.diagnostics.rare_regions.line_averages import LINE, ON_LINE
from pimc_sampler.diagnostics.rare_regions.outer import MOST_PIVOTS, Gauge, Site, Sites
from pimc_sampler.diagnostics.rare_regions.selection import (
    HAS_LINE,
    WEIGHT,
    Credit,
    LineSelection,
    take_averages,
)
from pimc_sampler.diagnostics.rare_regions.sites import site_table
from pimc_sampler.diagnostics.rare_regions.walk import Line
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.sample import WarmupSample
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.outputs import AuxiliaryOutputs, call_on_draws
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.state import Draws, LogEntry, Measured

# What line averages may add to the gradients of sampling, for cheap forces and for a calculator's.
_SHARE = 0.3
_SHARE_SAVING_CALLS = 0.08
# In standard deviations. A calculator is not asked about wild geometries, and with find_wells=False
# other wells are not wanted, so there a line stops this soon.
_NEAR = 5.5

# More numbers than one round of a vectorised loop takes.
_GAP = 64


class LineRecorder(Recorder):
    name = "rare_regions"
    _SAVED = ("n_lines", "credit", "valleys")
    n_lines = Slot("_budget")
    credit = Slot("_budget")
    kernels = (take_averages, call_on_draws)

    def __init__(self, setup: Setup) -> None:
        self._springs = setup.springs
        self._target = setup.target
        self._plan = setup.plan
        self._sample = setup.find(WarmupSample)
        self._controls = [
            x for x in setup.parts if isinstance(x, ControlVariates | MappedEstimators)
        ]
        self._statistic = setup.q.name + LINE
        self._share = _SHARE_SAVING_CALLS if setup.plan.saves_calls else _SHARE
        self._budget = Credit.table()
        goes_far = setup.options["find_wells"] and not setup.plan.saves_calls
        self._limit = math.inf if goes_far else _NEAR
        self._room = np.empty((3, 0, 0))
        self._outputs = setup.outputs
        self._seldom = AuxiliaryOutputs(setup.model, setup.q, setup.target, native=False)
        self._places = {
            name + ON_LINE + setup.q.name: (outputs, outputs.add([graph], size))
            for name, outputs, graph, size in estimators.estimators_on_lines(setup, self._seldom)
        }
        self._seldom.compile()
        self.blanks = {key: np.zeros(x.stop - x.start) for key, (_, x) in self._places.items()}
        self.blanks[self._statistic] = np.zeros(3, np.float32)
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return estimators.takes_line_averages(setup)

    def reset(self) -> None:
        self.n_lines = 0
        self.credit = 0.0
        self.valleys = np.zeros((0, self._springs.mass.size))

    def begin(self, origin: Start, probe: Probe) -> None:
        self.valleys = np.reshape(origin.valleys, (-1, self._springs.mass.size))

    def end_warmup(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._selection: LineSelection | None = None
        self._is_following = False

    def _new_selection(self, sample: WarmupSample) -> LineSelection:
        springs = self._springs
        geometry = self._geometry
        if geometry.unbound and self._plan.has_many_atoms:  # their neighbours change
            table = Site.table((0, 2))
        else:
            table = site_table(springs, geometry, sample.centroids, sample.beads, self.valleys)
        line = Line.table()
        line["limit"] = self._limit
        # Compiled sums round otherwise if two arrays happen to lie close, so these are kept apart.
        squares, motion, growth = np.zeros((3, springs.n_beads + _GAP))[:, : springs.n_beads]
        squares[:] = springs.eigenvalues.ravel()
        sites = Sites(table, Gauge.table(), springs.n_beads, -(-springs.n_beads // MOST_PIVOTS))
        choices = np.flatnonzero(np.isfinite(table["threshold"]))
        return LineSelection(sites, choices, self._budget, line, squares, motion, growth)

    def record(self, block: Block) -> None:
        if block.tuning or not (self._sample and self._sample.is_complete):
            return
        selection = self._selection = self._selection or self._new_selection(self._sample)
        if not len(selection.choices):
            return
        planned = block.sampled.planned_gradients
        self._budget["income"] = self._share * (planned or block.log["gradients"][0])
        self._budget["first_draw"] = block.first
        if self._room.shape[1] < block.size:
            self._room = np.empty((3, *block.draws.beads.shape))
        beads, modes, force = self._room[:, : block.size]
        ends = Draws(beads, modes, force, LogEntry.table(block.size))
        headers = np.zeros((block.size, 3))
        take = unchecked(take_averages)
        if take(selection, block.probe.here, block.probe.density, block.draws, ends, headers):
            self._target.raise_interrupt()
            block.log["gradients"] += ends.log["gradients"]
            if any(weight > 0 or has_line < 0 for _, has_line, weight in headers.tolist()):
                self._record_ends(block, ends, headers)
        block.columns[self._statistic] = headers

    def _record_ends(self, block: Block, ends: Draws, headers: np.ndarray) -> None:
        """A point at which some estimator has no value loses its weight."""
        self._seldom.follow(block.point, afresh=not self._is_following)
        self._is_following = True
        is_line = headers[:, WEIGHT] > 0
        wanted = is_line | (headers[:, HAS_LINE] < 0)
        is_known = wanted.copy()
        transform = block.probe.density.transform
        results = {x: x.evaluate(transform, ends, is_known) for x in (self._outputs, self._seldom)}
        found = {key: results[x][:, place] for key, (x, place) in self._places.items()}
        for values in found.values():
            is_known &= np.isfinite(values.sum(axis=1))
        for key, values in found.items():
            block.columns[key] = np.where(is_known[:, None], values, 0.0)
        if np.count_nonzero(lost := wanted & ~is_known):
            headers[lost, HAS_LINE] = is_line[lost]
            headers[lost, WEIGHT] = 0.0
        for controls in self._controls:
            controls.record_on_lines(
                block, Measured(ends, is_known & is_line, results[self._outputs])
            )
