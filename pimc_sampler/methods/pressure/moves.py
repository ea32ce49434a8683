"""Changes of the cell, at constant pressure."""

import math
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag, helmert

from pimc_sampler._saved import State
from pimc_sampler.bonds import Molecules, molecule_labels, near_pairs, possible_bonds, separations
from pimc_sampler.numerics.doubling import is_doubling
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.moves import LogDensity, Move, Proposal

_TARGET_ACCEPT = 0.35
# Changes of log V, times the root of the number of atoms: the first width, and that of the trials
# which choose the molecules. In a solid or a liquid, a trial costs from a tenth of kT to a few.
_FIRST_WIDTH = 0.02
_TRIAL = 0.15
# Further bonds are taken if they make a trial this many times cheaper.
_BETTER = 1.5
# A bond counts as broken while it is this many times its longest in warm-up.
_BROKEN = 1.4
# A short bond may vary by more than that, but not by this share of the atoms' mean spacing.
_SLACK = 0.25
# Warm-up reviews the molecules after so many draws, and then after twice as many each time.
_FIRST_REVIEW = 25


class VolumeScalings(Move):
    """A random walk in log V. Molecules' centres follow the cell, and all else keeps its shape.

    Its value holds the cell's numbers, and then the beads as if in the starting cell. The width
    grows from small, so that a calculator meets no crushed structure.
    """

    name = "volume"
    _OF_BONDS = ("bonds", "longest", "pairs", "lengths", "shortest")
    _SAVED: ClassVar[tuple[str, ...]] = ("log_width", "n_learnt", "n_draws", *_OF_BONDS)

    def __init__(self, ring: Ring) -> None:
        super().__init__(ring)
        assert ring.cell is not None
        self._cell = ring.cell
        self.n_numbers = 1 + ring.n_shape_numbers
        self._masses = ring.springs.mass[:, 0]
        self.begin(ring.first_bead, True)

    def begin(self, start: np.ndarray, tuning: bool) -> None:
        self.log_width = math.log(_FIRST_WIDTH / len(self._masses) ** 0.5)
        self.n_learnt = self.n_draws = 0
        # The bonds that it keeps, and the pairs that warm-up watches, with their longest lengths.
        self.bonds = self.pairs = np.zeros((0, 2 + len(self._cell.start)))
        self.longest = self.lengths = self.shortest = np.zeros(0)
        self._known: dict[bytes, Molecules] = {}

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._known = {}

    def graph(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        return pm.modelcontext(None).logp()

    def propose(self, value: np.ndarray, density: LogDensity, rng: np.random.Generator) -> Proposal:
        # Steps near zero achieve nothing, so the lengths keep clear of it.
        step = math.copysign(0.5, side := rng.uniform(-1, 1)) + side
        return self._changed(value, step * self._direction(rng), density)

    def _direction(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([math.exp(self.log_width)])

    def _changed(self, value: np.ndarray, change: np.ndarray, density: LogDensity) -> Proposal:
        new = value.copy()
        log_jacobian = 0.0
        new[: self.n_numbers] += change
        if len(self.bonds):
            cell, centroids = self._structure(value)
            new_cell = self._cell_of(new)
            intact = self._lengths(cell, centroids, self.bonds) < _BROKEN * self.longest
            offsets = self._molecules(intact).offsets(centroids)
            shifts = new_cell.to_start(cell.from_start(offsets)) - offsets
            self.beads_of(new)[:] += shifts
            # The move back must find the same molecules. It leaves intact bonds as they are.
            if not intact.all():
                lengths = self._lengths(new_cell, centroids + shifts, self.bonds)
                if np.any(intact != (lengths < _BROKEN * self.longest)):
                    return Proposal(value, -math.inf)
            log_jacobian = -intact.sum() * change[0]
        return Proposal(new, float(density(new) - density(value) + log_jacobian))

    def beads_of(self, value: np.ndarray) -> np.ndarray:
        return value[self.n_numbers :].reshape(self.ring.springs.shape)

    def _cell_of(self, value: np.ndarray) -> PeriodicCell:
        return self._cell.at(value[0], value[1 : self.n_numbers] if self.n_numbers > 1 else None)

    def _structure(self, value: np.ndarray) -> tuple[PeriodicCell, np.ndarray]:
        return self._cell_of(value), self.beads_of(value).mean(axis=0)

    @staticmethod
    def _lengths(cell: PeriodicCell, centroids: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return np.linalg.norm(cell.from_start(separations(centroids, pairs)), axis=1)

    def _molecules(self, intact: np.ndarray) -> Molecules:
        if (key := self.bonds[intact].tobytes()) not in self._known:
            self._known = {key: Molecules(self.bonds[intact], self._masses)}
        return self._known[key]

    def learn(self, probability: float, accepted: bool) -> None:
        # Not from the probability, whose last bit may differ between compilations of the density.
        self.n_learnt += 1
        self.log_width += min(0.3, 30 / self.n_learnt) * (accepted - _TARGET_ACCEPT)
        self.log_width = min(self.log_width, 0.5)

    def watch(self, value: np.ndarray, density: LogDensity) -> None:
        """Track near pairs at the start and through warm-up. A pair that parts is no bond."""
        if not self.n_draws:
            self._watch_afresh(value)
        now = self._lengths(*self._structure(value), self.pairs)
        self.lengths = np.maximum(self.lengths, now)
        self.shortest = np.minimum(self.shortest, now)
        if not self.n_draws or self._is_review_due():
            self._choose_bonds(value, density)
            self._watch_afresh(value)
        self.n_draws += 1

    def _is_review_due(self) -> bool:
        return is_doubling(self.n_draws, _FIRST_REVIEW)

    def _watch_afresh(self, value: np.ndarray) -> None:
        self.pairs = near_pairs(self._structure(value)[1], self._cell.start)
        self.lengths = self.shortest = self._lengths(*self._structure(value), self.pairs)

    def _choose_bonds(self, value: np.ndarray, density: LogDensity) -> None:
        """Pick the bonds with which the density curves least along the move, so that it is long."""
        # A false bond costs nothing in that test, and yet leaves the volume to slow diffusion.
        spacing = (math.exp(value[0]) / len(self._masses)) ** (1 / len(self._cell.start))
        limits = np.maximum(_BROKEN * self.shortest, self.shortest + _SLACK * spacing)
        is_steady = self.lengths < limits
        found = possible_bonds(self.pairs, self.lengths, len(self._masses))
        found = [x[is_steady[x]] for x in found]
        choices = [(self.bonds, self.longest)]
        choices += [(self.pairs[x], self.lengths[x]) for x in (*found, np.arange(0))]
        distinct = {molecule_labels(x[0], len(self._masses)).tobytes(): x for x in choices}
        if len(choices := list(distinct.values())) == 1:
            return
        change = _TRIAL / len(self._masses) ** 0.5 * np.eye(self.n_numbers)[0]
        curvatures = []
        for self.bonds, self.longest in choices:
            both = sum(self._changed(value, x, density).log_ratio for x in (change, -change))
            curvatures.append(abs(both) if math.isfinite(both) else math.inf)
        good = [k for k, x in enumerate(curvatures) if x <= _BETTER * min(curvatures)]
        self.bonds, self.longest = choices[best := min(good, key=lambda k: len(choices[k][0]))]
        self.n_learnt *= not best


class CellDeformations(VolumeScalings):
    """A move on the cell's volume and shape, along one of several axes, each with its width.

    Warm-up turns those to the axes of the cell's fluctuations, since a layered crystal is far
    softer one way than another.
    """

    _SAVED = (*VolumeScalings._SAVED, "axes", "log_widths", "moments")

    def begin(self, start: np.ndarray, tuning: bool) -> None:
        super().begin(start, tuning)
        count = self.n_numbers
        n_axes = len(self._cell.start)
        # From the logarithms of the edges' stretches, and the shears, to the cell's numbers.
        to_volume = np.vstack([np.ones(n_axes), helmert(n_axes)])
        self._basis = block_diag(to_volume, np.eye(count - n_axes))
        self.axes = np.eye(count)
        self.log_widths = np.full(count, self.log_width)
        self.moments = np.zeros((count + 1, count + 1))
        self._axis = 0

    def _direction(self, rng: np.random.Generator) -> np.ndarray:
        self._axis = int(rng.integers(self.n_numbers))
        return math.exp(self.log_widths[self._axis]) * self._basis @ self.axes[:, self._axis]

    def learn(self, probability: float, accepted: bool) -> None:
        self.n_learnt += 1
        gain = min(0.3, 10 * self.n_numbers / self.n_learnt)
        widened = self.log_widths[self._axis] + gain * (accepted - _TARGET_ACCEPT)
        self.log_widths[self._axis] = min(widened, 0.0)

    def watch(self, value: np.ndarray, density: LogDensity) -> None:
        row = np.append(1.0, np.linalg.solve(self._basis, value[: self.n_numbers]))
        self.moments = self.moments + np.outer(row, row)
        # Ten draws for each axis give their directions well enough.
        if self._is_review_due() and self.moments[0, 0] > 10 * self.n_numbers:
            means = self.moments / self.moments[0, 0]
            axes = np.linalg.eigh(means[1:, 1:] - np.outer(means[0, 1:], means[0, 1:]))[1]
            precisions = (axes.T @ self.axes) ** 2 @ np.exp(-2 * self.log_widths)
            self.axes = axes
            self.log_widths = -np.log(precisions) / 2
            self.moments = 0 * self.moments
            self.n_learnt = self.n_learnt // 4
        super().watch(value, density)
