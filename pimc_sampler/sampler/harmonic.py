"""The self-consistent harmonic reference: the regression of warm-up's forces on displacements.

It serves as the matrix α of the dynamics, and for the mapped estimators. Both are exact whatever
the reference is, so a poor one costs only time.
"""

import numpy as np

from pimc_sampler._saved import Saved, State
from pimc_sampler.sampler.normal_modes import Lattice, NormalModes
from pimc_sampler.springs import Springs

# The most numbers in a matrix of force constants, or in all its blocks.
MOST_FORCE_CONSTANTS = 1_000_000
# A fit needs so many displacements for each coordinate of a cell, and a ring gives up to so many.
_OVERSAMPLING = 3
_FROM_A_RING = 4
# A small system needs few rings, and looking at each would slow it. One in this number over that
# of its coordinates is taken.
_THINNING = 24
# The weight that earlier windows keep beside the next.
_MEMORY = 0.5
# Rounding leaves a free translation so much of the stiffest mode's α.
_FREE = 1e-11
# A well with fewer draws in a window has no centre of its own.
_FEWEST_IN_A_WELL = 4


class HarmonicReference(Saved):
    """Force constants, and a centre for each well. All its arrays are empty until it has data."""

    _SAVED = ("sums", "totals", "vectors", "alpha", "centres", "is_held", "quality")

    def __init__(self, springs: Springs, lattice: Lattice, reach: np.ndarray) -> None:
        """A centroid whose spread exceeds the `reach` of its coordinates has no fixed place."""
        self._reach = reach * np.sqrt(springs.n_beads)
        self._n_beads = springs.n_beads
        self._bead_shape = springs.bead_shape
        self._lattice = lattice
        self._weights = np.sqrt(springs.inertia[0])
        self._every = max(_THINNING // springs.mass.size, 1)
        self._kind = float if lattice.n_cells == 1 else complex
        self.forget()

    def forget(self) -> None:
        # The sums of displacements times displacements, and of forces times displacements.
        self.sums = np.zeros(0)
        # The number of rings in those, and the sum of their squared forces.
        self.totals = np.zeros(0)
        self.drop_fit()

    def drop_fit(self) -> None:
        self.vectors = np.zeros(0)
        self.alpha = np.zeros(0)
        # The centroid's normal mode at the bottom of each well, the fullest first.
        self.centres = np.zeros(0)
        # The modes along which the centroid is held near those. Any other may drift.
        self.is_held = np.zeros(0)
        # The share of the squared force that it fails to explain, and `coupling`.
        self.quality = np.zeros(0)
        self.modes: NormalModes | None = None

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._adopt_fit()

    def _adopt_fit(self) -> None:
        self.modes = None
        if self.alpha.size:
            vectors = self.vectors.view(self._kind)
            self.modes = NormalModes(self._lattice, self._weights, vectors, self.alpha)

    @property
    def unexplained(self) -> float:
        return float(self.quality[0])

    @property
    def coupling(self) -> float:
        """The ratio of the extreme curvatures that an α for each coordinate would leave."""
        return float(self.quality[1])

    def observe(self, modes: np.ndarray, forces: np.ndarray, first: int) -> None:
        """Add some draws' internal modes, one by one, so that they round alike in any block."""
        if self.totals.size and not self.totals.any():  # the last window has wandered
            return
        shape = (self._n_beads, -1)
        for index in range(-first % self._every, len(modes) * (self._n_beads > 1), self._every):
            self._add(
                modes[index].reshape(shape)[1:], forces[index].reshape(shape)[1:], self._every
            )

    def _add(self, moves: np.ndarray, forces: np.ndarray, weight: float) -> None:
        lattice = self._lattice
        forces = forces / self._weights
        waves = np.stack([lattice.to_waves(x) for x in (moves * self._weights, forces)])
        sums = waves.mT @ (weight * waves[0].conj())
        if not self.sums.size:
            self.sums = np.zeros_like(sums).view(float)
            self.totals = np.zeros(2)
        self.sums += sums.view(float)
        self.totals[1] += weight * np.vdot(forces, forces)

    def fit(
        self, centroids: np.ndarray, forces: np.ndarray, wells: np.ndarray, is_free: bool
    ) -> None:
        """Fit again with a window's centroids. A system that `is_free` feels no net force."""
        _, wells, counts = np.unique(wells, return_inverse=True, return_counts=True)
        means = np.array(
            [[x[wells == k].mean(axis=0) for k in range(len(counts))] for x in (centroids, forces)]
        )
        moves = centroids - means[0, wells]
        if self._has_wandered(moves, is_free):
            self.forget()
            self.totals = np.zeros(2)
            return
        self._add(moves, forces - means[1, wells], 1.0)
        self.totals[0] += len(centroids)
        n_moves = self.totals[0] * min(self._n_beads, _FROM_A_RING)
        if n_moves < _OVERSAMPLING * self._lattice.cell_size:
            return
        if not (np.isfinite(self.sums).all() and self.totals[1] > 0 and self._regress(is_free)):
            self.forget()
            return
        modes = self.modes
        assert modes is not None
        # The mean force tells how far the mean position lies from the bottom.
        fullest = np.argsort(-counts, kind="stable")[: max(np.sum(counts >= _FEWEST_IN_A_WELL), 1)]
        shifts = modes.forces(means[1, fullest]) / np.where(modes.alpha > 0, modes.alpha, np.inf)
        self.centres = means[0, fullest] + modes.moves(shifts)
        self.sums *= _MEMORY
        self.totals[1] *= _MEMORY

    def _has_wandered(self, moves: np.ndarray, is_free: bool) -> bool:
        """Tell whether atoms have left their sites, as in a liquid or a molecule that turns."""
        is_limited = np.isfinite(self._reach)
        if not is_limited.any():
            return is_free
        if is_free:
            atoms = moves.reshape(len(moves), *self._bead_shape)
            moves = (atoms - atoms.mean(axis=1, keepdims=True)).reshape(moves.shape)
        return bool(np.median((moves.std(axis=0) / self._reach)[is_limited]) > 1)

    def _regress(self, is_free: bool) -> bool:
        """Solve AC + CA = -(G + Gᵀ), which gives the best symmetric A, and tell if it is sound."""
        squares, products = self.sums.view(self._kind)
        spreads, axes = np.linalg.eigh(squares)
        if not spreads.min() > 0:
            return False
        back = axes.conj().mT
        pulls = -back @ (products + products.conj().mT) @ axes
        blocks = axes @ (pulls / (spreads[..., None] + spreads[..., None, :])) @ back
        explained = -np.vdot(products, blocks).real
        if is_free:
            inner = np.eye(self._lattice.cell_size) - self._translations()
            blocks[0] = inner @ blocks[0] @ inner
        diagonal = np.diagonal(blocks, axis1=1, axis2=2).real.mean(axis=0)
        if not diagonal.min() > 0:
            return False
        n_free = self._bead_shape[-1] if is_free else 0
        left = np.sort(
            abs(np.linalg.eigvalsh(blocks / np.sqrt(np.outer(diagonal, diagonal)))), None
        )
        self.quality = np.array(
            [1 - explained / self.totals[1], left[-1] / (left[n_free] + 1e-300)]
        )
        modes = NormalModes.of(self._lattice, self._weights, blocks)
        # Noise can make a soft mode's curvature negative.
        self.alpha = np.where(abs(modes.alpha) > _FREE * modes.alpha.max(), abs(modes.alpha), 0.0)
        self.vectors = np.ascontiguousarray(modes.vectors).view(float)
        self._adopt_fit()
        return True

    def _translations(self) -> np.ndarray:
        """Give the projector on a cell's motions as a whole."""
        n_axes = self._bead_shape[-1]
        in_a_cell = self._lattice.order.reshape(self._lattice.n_cells, -1)[0]
        shifts = self._weights[in_a_cell, None] * np.eye(n_axes)[in_a_cell % n_axes]
        return shifts / np.sum(shifts**2, axis=0) @ shifts.T
