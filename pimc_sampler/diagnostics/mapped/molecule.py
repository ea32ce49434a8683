"""A harmonic reference that turns with a molecule, and with each of its groups.

Its force constants belong to distances, angles and the volumes that four atoms span. Wilson's
matrix B takes them to the axes of any centroid. The reference acts on the ring's internal modes
alone, so it needs no centre, and serves every conformer.
"""

import itertools

import numpy as np
from scipy.optimize import nnls

from pimc_sampler._saved import Saved, State
from pimc_sampler.bonds import bond_matrix
from pimc_sampler.sampler.normal_modes import Lattice, NormalModes
from pimc_sampler.springs import Springs

# A dense cluster has more internal coordinates than this for each atom, and is no molecule.
_MOST_TERMS = 15
# This keeps the fit regular where internal coordinates are redundant.
_RIDGE = 1e-9


class MolecularReference(Saved):
    """The regression of a ring's internal forces on its internal coordinates."""

    _SAVED = ("bonds", "gram", "pulls", "force_squares", "centroid")

    def __init__(self, springs: Springs) -> None:
        self._springs = springs
        self._weights = np.sqrt(springs.inertia[0])
        self._lattice = Lattice.single_cell(springs.mass.size)
        self.reset()

    def reset(self) -> None:
        self.bonds = np.zeros((0, 0), dtype=bool)
        self.gram = np.zeros((0, 0))
        self.pulls = np.zeros(0)
        self.force_squares = 0.0
        self.centroid = np.zeros(0)

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._list_terms()

    def _list_terms(self) -> None:
        neighbours = [np.flatnonzero(row).tolist() for row in self.bonds]
        angles = [
            (i, j, k) for j, x in enumerate(neighbours) for i, k in itertools.combinations(x, 2)
        ]
        bonds = np.argwhere(np.triu(self.bonds)).tolist()
        stars = [(i, j, k, n) for i, j, k in angles for n in neighbours[j] if n > k]
        chains = [
            (i, j, k, n)
            for j, k in bonds
            for i, n in itertools.product(neighbours[j], neighbours[k])
            if len({i, j, k, n}) == 4
        ]
        self._pairs = np.array(bonds + [(i, k) for i, _, k in angles], int).reshape(-1, 2)
        self._angles = np.array(angles, int).reshape(-1, 3)
        self._volumes = np.array(stars + chains, int).reshape(-1, 4)

    def observe(self, modes: np.ndarray, force: np.ndarray) -> None:
        """Add one ring. The first decides which atoms are bonded."""
        if not self.bonds.size:
            self.bonds = bond_matrix(modes[0].reshape(self._springs.bead_shape))
            self._list_terms()
            count = len(self._pairs) + len(self._angles) + len(self._volumes)
            count *= count <= _MOST_TERMS * len(self.bonds)
            self.gram = np.zeros((count, count))
            self.pulls = np.zeros(count)
        if not self.pulls.size:
            return
        self.centroid = modes[0].copy()
        (wilson,) = self._wilson(modes[:1])
        forces = force[1:] / self._weights
        strains = modes[1:] * self._weights @ wilson.T
        self.gram += (wilson @ wilson.T) * (strains.T @ strains)
        self.pulls -= np.sum(strains * (forces @ wilson.T), axis=0)
        self.force_squares += float(np.sum(forces**2))

    def fit(self) -> float:
        """Fit force constants, none negative, and give the share of squared force that is left."""
        sizes = np.sqrt(np.diag(self.gram)) + 1e-150
        if not (self.force_squares > 0 and np.isfinite(self.gram).all()):
            return 1.0
        root = np.linalg.cholesky(self.gram / np.outer(sizes, sizes) + _RIDGE * np.eye(len(sizes)))
        self._constants = nnls(root.T, np.linalg.solve(root, self.pulls / sizes))[0] / sizes
        return 1 - float(self._constants @ self.pulls) / self.force_squares

    def at(self, centroids: np.ndarray) -> NormalModes:
        """Give the normal modes at each of some centroids."""
        wilson = np.nan_to_num(self._wilson(centroids))
        modes = NormalModes.of(self._lattice, self._weights, wilson.mT * self._constants @ wilson)
        np.maximum(modes.alpha, 0.0, out=modes.alpha)
        return modes

    def _wilson(self, centroids: np.ndarray) -> np.ndarray:
        """Give each internal coordinate's mass-weighted gradient, at each centroid."""
        places = centroids.reshape(len(centroids), *self._springs.bead_shape)
        kinds = (self._pairs, _of_distance), (self._angles, _of_cosine), (self._volumes, _of_volume)
        blocks = []
        for terms, gradients in kinds:
            # Every term has its second atom for an origin.
            others = np.delete(terms, 1, axis=1)
            arms = np.moveaxis(places[:, others] - places[:, terms[:, 1:2]], 2, 0)
            slopes = np.stack(gradients(*arms), axis=2)
            block = np.zeros((len(places), len(terms), *places.shape[1:]))
            rows = np.arange(len(terms))
            block[:, rows[:, None], others] = slopes
            block[:, rows, terms[:, 1]] = -slopes.sum(axis=2)
            blocks.append(block.reshape(len(places), len(terms), centroids.shape[1]))
        return np.concatenate(blocks, axis=1) / self._weights


def _length(arms: np.ndarray) -> np.ndarray:
    return np.linalg.norm(arms, axis=-1, keepdims=True)


def _of_distance(arm: np.ndarray) -> list[np.ndarray]:
    return [arm / _length(arm)]


def _of_cosine(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    one = first / _length(first)
    other = second / _length(second)
    cosine = np.sum(one * other, axis=-1, keepdims=True)
    return [(other - cosine * one) / _length(first), (one - cosine * other) / _length(second)]


def _of_volume(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> list[np.ndarray]:
    """In a plane this follows a torsion or a wag, and unlike those it has no singular point."""
    return [np.cross(second, third), np.cross(third, first), np.cross(first, second)]
