"""Splines in the distance of two atoms, and in the shape of three that are close.

The form is that of Xie, Rupp and Hennig's ultra-fast potentials (arXiv:2110.00624). It knows each
atom's element and nothing of bonds, so a proton that hops is described as well afterwards.
"""

import numpy as np

from pimc_sampler._saved import Saved
from pimc_sampler.forces.learned.kernel import Splines, spline_forces
from pimc_sampler.forces.pairs.neighbours import neighbours

# Measured on one core, in water and in a metal.
_ATOM_SECONDS = 5e-7


def pairs_within(points: np.ndarray, lattice: np.ndarray, reach: float) -> np.ndarray:
    """See `neighbours`. The rows of `lattice` are its periods, and zero where there is none."""
    is_open = ~lattice.any(axis=1)
    if is_open.any() and not is_open.all():  # a slab or a wire, whose images must be out of reach
        normals = np.linalg.svd(lattice)[2][3 - is_open.sum() :]
        lattice = lattice.copy()
        lattice[is_open] = normals * (np.ptp(points @ normals.T, axis=(0, 1)) + 4 * reach)[:, None]
    return neighbours(points, lattice, np.array([reach]))


class SplineModel(Saved):
    """`kinds` numbers each atom's element from zero. Until it is fitted, it `is_empty`."""

    _SAVED = ("cutoff", "reaches", "pair_table", "triple_table")

    def __init__(self, kinds: np.ndarray) -> None:
        self.kinds = kinds
        self.n_kinds = int(kinds.max()) + 1
        # The range of the pair terms, and for each two kinds that of the three-body terms.
        self.cutoff = 0.0
        self.reaches = np.zeros((self.n_kinds, self.n_kinds))
        self.pair_table = self.triple_table = np.zeros((0, 0, 0))

    @property
    def is_empty(self) -> bool:
        return not self.cutoff

    @property
    def seconds(self) -> float:
        """The seconds that one structure is likely to take."""
        return _ATOM_SECONDS * len(self.kinds)

    def calculate(self, points: np.ndarray, lattice: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of the energies at `points`, and the forces."""
        points = np.ascontiguousarray(points)
        forces = np.empty(points.shape)
        pairs = pairs_within(points, lattice, self.cutoff)
        splines = Splines(self.kinds, self.cutoff, self.reaches, self.pair_table, self.triple_table)
        return spline_forces(splines, points, pairs, forces), forces
