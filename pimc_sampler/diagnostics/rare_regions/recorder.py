"""Casting rays while the chain samples, and widening errors by what they find."""

import math

import numpy as np

from pimc_sampler._saved import Slot
from pimc_sampler.analysis.estimates import ThermalAverage, with_added_variance
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.base import Feature, Finding, Series, Setup
from pimc_sampler.diagnostics.block import Block, Draw, Points
from pimc_sampler.diagnostics.rare_regions import casting
from pimc_sampler.diagnostics.rare_regions import walk as kernels
from pimc_sampler.diagnostics.rare_regions.estimators import casts_rays, estimators_on_rays
from pimc_sampler.diagnostics.rare_regions.rays import AT_RAY, RAY, missed_variance, rays_of
from pimc_sampler.diagnostics.rare_regions.sites import site_table
from pimc_sampler.diagnostics.sample import WarmupSample
from pimc_sampler.methods.wells.check import Wells
from pimc_sampler.ring.variables import rings_in
from pimc_sampler.sampler import workspace as ws
from pimc_sampler.sampler.chain import States
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.warmup import Warmup, has_many_atoms

# What rays may add to the gradients of sampling, for cheap forces and for a calculator's.
_BUDGET = 0.3
_COSTLY_BUDGET = 0.08
# In standard deviations. A calculator is not asked about wild geometries, and with find_wells=False
# other wells are not wanted, so there a ray stops this soon.
_NEAR = 5.5
# As for a well, a region is warned of if the draws miss this share of the weight.
_LARGE_SHARE = 0.02


class RareRegions(Feature):
    name = "rare_regions"
    can_join_late = True
    _SAVED = ("n_rays", "credit", "valleys")
    n_rays = Slot(casting.N_RAYS, int)
    credit = Slot(casting.CREDIT)
    kernels = (casting.cast, ws.call_on_states)

    def __init__(self, setup: Setup) -> None:
        self._springs = setup.target.springs
        self._features = setup.features
        self._sample = setup.find(WarmupSample)
        self._wells = setup.find(Wells)
        self._target = setup.target
        self._statistic = setup.q.name + RAY
        is_costly = any(ring.forces.costly for ring in rings_in(setup.model))
        self._budget = _COSTLY_BUDGET if is_costly else _BUDGET
        limit = _NEAR if is_costly or not setup.options["find_wells"] else math.inf
        self.numbers = np.array([0, 0, 0, limit], float)
        self._ends = np.empty((0, 0, 0))
        self._squares = self._springs.eigenvalues.ravel().copy()
        self._work = np.zeros((kernels.N_WORK, kernels.MOST_PIVOTS))
        self._seldom = AuxiliaryOutputs(setup.model, setup.q, setup.target, native=False)
        self._places = {
            name + AT_RAY + setup.q.name: (outputs, outputs.add([graph], size))
            for name, outputs, graph, size in estimators_on_rays(setup, self._seldom)
        }
        self._seldom.compile()
        self._outputs = setup.outputs
        self.blanks = {key: np.zeros(x.stop - x.start) for key, (_, x) in self._places.items()}
        self.blanks[self._statistic] = np.zeros(3, np.float32)
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return casts_rays(setup)

    def reset(self) -> None:
        self.n_rays = 0
        self.credit = 0.0
        self.valleys = np.zeros((0, self._springs.mass.size))

    def begin(self, draw: Draw, bead: np.ndarray, rest_logp: float) -> None:
        if self._wells:
            self.valleys = np.reshape(self._wells.valleys, (-1, self._springs.mass.size))

    def end_warmup(self, warmup: Warmup) -> None:
        self._sites: np.ndarray | None = None
        self._is_following = False

    def _find_sites(self, sample: WarmupSample, warmup: Warmup) -> np.ndarray:
        geometry = warmup.geometry
        springs = self._springs
        if geometry.unbound and has_many_atoms(springs):  # their neighbours change
            return np.zeros((0, 2, kernels.N_COLUMNS))
        sites = site_table(
            springs,
            geometry.period,
            sample.centroids,
            sample.beads,
            geometry.unbound,
            list(self.valleys),
        )
        self._choices = np.flatnonzero(np.isfinite(sites[:, :, kernels.THRESHOLD]))
        return sites

    def after_block(self, block: Block) -> None:
        if block.tuning or not (self._sample and self._sample.is_complete):
            return
        if self._sites is None:
            self._sites = self._find_sites(self._sample, block.first.warmup)
        if not len(self._sites):
            return
        chain = block.chain
        plan = block.first.plan
        count = block.size
        calls: float = 1 if self._target.has_surrogate else plan.n_steps
        calls *= plan.n_trajectories
        if block.first.trajectories:  # then the plan tells nothing of the cost
            calls = block.log[ws.GRADIENTS][0]
        self.numbers[casting.INCOME] = self._budget * calls
        if len(self._ends) <= count:
            self._ends = np.empty((count + 1, *block.states.rows.shape[1:]))
        log = np.empty((count, ws.N_LOG))
        headers = np.empty((count, 3))
        own = (self._sites, self._choices, self._squares, self._work, self.numbers)
        given = (*chain.tables, *block.states, block.first.number)
        if casting.cast(*given, *own, self._ends, log, headers):
            self._target.raise_interrupt()
            block.log[ws.GRADIENTS] = (log[:, ws.GRADIENTS] + block.log[ws.GRADIENTS]).tolist()
            if any(weight > 0 or kind < 0 for _, kind, weight in headers.tolist()):
                self._record(block, States(self._ends[:count], log), headers)
        block.columns[self._statistic] = headers

    def _record(self, block: Block, ends: States, headers: np.ndarray) -> None:
        """A point at which some estimator has no value loses its weight."""
        self._seldom.follow(block.point, afresh=not self._is_following)
        self._is_following = True
        ends = self._outputs.with_true_forces(ends)
        is_ray = headers[:, 2] > 0
        wanted = is_ray | (headers[:, 1] < 0)
        is_known = wanted.copy()
        sources = (self._outputs, self._seldom)
        results = {x: x.evaluate(block.chain, ends, is_known) for x in sources}
        found = {key: results[x][:, place] for key, (x, place) in self._places.items()}
        for values in found.values():
            is_known &= np.isfinite(values.sum(axis=1))
        for key, values in found.items():
            block.columns[key] = np.where(is_known[:, None], values, 0.0)
        if np.count_nonzero(lost := wanted & ~is_known):
            headers[lost, 1] = is_ray[lost]
            headers[lost, 2] = 0.0
        points = Points(ends, is_known & is_ray, results[self._outputs])
        for feature in self._features:
            feature.at_rays(block, points)

    @classmethod
    def refine(cls, trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
        """Widens the plain mean's error. Control variates have asked the rays themselves."""
        missed = missed_variance(trace, series, average)
        missed = np.where(series.is_heat_capacity | (np.asarray(average.gain) == 1), missed, 0.0)
        if not missed.any():
            return average
        return with_added_variance(average, missed)

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        if (rays := rays_of(trace, series.estimator)) is None:
            return []
        share = rays.weights.mean()
        seen = rays.is_outer.mean()
        noise = rays.weights.std() / np.sqrt(len(rays.weights))
        if not share - 3 * noise > 2 * seen + _LARGE_SHARE:
            return []
        text = (
            f"A region far from where {rays.ring!r} was sampled, such as a shelf or another well, "
            f"holds {share - seen:.0%} or more of the weight, and the draws have missed it. Raise "
            "tune and draws, or use PMMLangevin(replicas=8)."
        )
        return [Finding(text)]
