"""Control variates are recorded with each draw. Any whose mean may not be zero stay NaN."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.control_variates import statistics
from pimc_sampler.diagnostics.control_variates.fields import Fields
from pimc_sampler.diagnostics.control_variates.kernels import N_FILTERS, evaluate
from pimc_sampler.diagnostics.discontinuities import seam_crossings
from pimc_sampler.diagnostics.rare_regions.estimators import takes_line_averages
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.estimators.recording import recipes_of
from pimc_sampler.graphs.bead_functions import BeadGraph, grad
from pimc_sampler.graphs.continuity import is_continuous
from pimc_sampler.ring.paths import Path
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.state import Measured

# An observable's gradient serves as a field if its divergence takes at most so many passes.
_MOST_PASSES = 4


class ControlVariates(Recorder):
    name = "control_variates"
    _SAVED = ("fields_are_seamless",)
    kernels = (evaluate,)

    def __init__(self, setup: Setup) -> None:
        q = setup.q
        ring = setup.ring
        springs = setup.target.springs
        graphs: list[pt.TensorVariable] = []
        own = {}
        for name, recipe in recipes_of(setup.model, q).items():
            if ring and recipe.operator and recipe.operator.shape == recipe.shape:
                first = len(graphs) // 2 * N_FILTERS
                graphs += _own_fields(recipe.operator, ring.path, q)
                own[name + statistics.OWN_CONTROLS] = first, len(graphs) // 2 * N_FILTERS
        self._outputs = setup.outputs
        self._n_own = len(graphs) // 2
        size = self._n_own * (springs.n_beads + springs.mass.size) * springs.mass.size
        self._own_place = self._outputs.add(graphs, size)
        self._period = setup.periods
        self._has_few = setup.plan.has_few_coordinates
        structure = np.zeros(springs.bead_shape) if ring is None else ring.first_bead
        self._fields = fields = Fields(springs, self._period, structure, self._own_place)
        kinds = {statistics.CONTROLS: fields.families, statistics.ANCHORS: fields.anchors}
        self._ring_parts = {q.name + k + x: y for k in kinds for x, y in kinds[k].items()}
        self._parts = self._ring_parts | {
            name: slice(fields.own_start + first, fields.own_start + end)
            for name, (first, end) in own.items()
            if end > first
        }
        # Single precision halves the memory, and its rounding is far below any error bar.
        self.blanks = {
            name: np.full(part.stop - part.start, np.nan, np.float32)
            for name, part in self._parts.items()
        }
        controls = [name for name in self._parts if statistics.ANCHORS not in name]
        self._on_lines = {statistics.on_line(name): self._parts[name] for name in controls}
        self._on_lines = self._on_lines if takes_line_averages(setup) else {}
        for name, part in self._on_lines.items():
            self.blanks[name] = np.zeros(part.stop - part.start, np.float32)
        self.fields_are_seamless = True

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return setup.target.is_continuous

    def begin(self, origin: Start, probe: Probe) -> None:
        if self._n_own and np.isfinite(self._period).any():
            step = 0.0
            size = 0.0
            beads = probe.beads.copy()
            for pair in [(beads, beads), *seam_crossings(beads, self._period)]:
                before, after = (self._own_fields_at(probe, x) for x in pair)
                step = np.maximum(step, abs(after - before).max(axis=1))
                size = np.maximum(size, abs(before).max(axis=1))
            self.fields_are_seamless = bool(np.all(step <= 1e-9 * size))

    def _own_fields_at(self, probe: Probe, beads: np.ndarray) -> np.ndarray:
        probe.move_to(beads)
        fields = self._outputs.at(probe)[0, self._own_place]
        return fields.reshape(self._n_own, -1)[:, : beads.size]

    def end_warmup(self, geometry: Geometry) -> None:
        # Mapped estimators outdo the fields that many coordinates share, but not those of bonds.
        is_mapped = geometry.reference and geometry.reference.modes and not self._has_few
        self._is_outdone = is_mapped and "bonds" not in self._fields.families
        self._fields.use(geometry)

    def record(self, block: Block) -> None:
        if not block.tuning:
            parts = self._parts if self.fields_are_seamless else self._ring_parts
            self._record(block, block.smooth_draws, parts, np.nan)

    def record_on_lines(self, block: Block, ends: Measured) -> None:
        """Some draws have taken a line average to a far point. See `rare_regions`."""
        self._record(block, ends, self._on_lines, 0.0)

    def _record(self, block: Block, rings: Measured, parts: dict[str, slice], blank: float) -> None:
        if self._is_outdone:
            return
        values = self._fields.evaluate(block.probe.density, rings, blank)
        values = values.astype(np.float32)
        for name, part in parts.items():
            block.columns[name] = values[:, part]


def _own_fields(operator: BeadGraph, path: Path, beads: Any) -> list[pt.TensorVariable]:
    """Give each entry's gradient at the beads, and its Hessian summed over them."""
    bead = operator.bead
    width = path.springs.mass.size
    if width * math.prod(operator.shape) > _MOST_PASSES or path.points_per_bead > 1 or path.frame:
        return []
    if not is_continuous(operator.value, bead):
        return []
    points = path.points(beads)
    found = []
    for entry in np.ndindex(operator.shape):
        field = grad(operator.value[entry], bead)
        if not is_continuous(field, bead):
            return []
        rows = [grad(field[axis], bead) for axis in np.ndindex(bead.type.shape)]
        sums = pt.stack([operator.over(points, row).sum(axis=0) for row in rows])
        found += [operator.over(points, field), sums]
    return found
