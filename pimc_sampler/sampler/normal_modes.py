"""The normal modes of a matrix of force constants, which may repeat with a crystal's cells.

A matrix that repeats is a block for each wave vector, so its cost grows with the number of cells.
Any other is the case of a single cell. Coordinates are on the last axis of every array.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from pimc_sampler.bonds import molecule_labels, near_pairs, separations

# In spacings. Two atoms of a warm solid may together lie so far from their sites.
_OFF_SITE = 0.4
# So many atoms are enough to rule out most translations.
_FIRST_ATOMS = 8


@dataclass(frozen=True, eq=False)
class Lattice:
    """`order` lists the coordinates cell by cell. It has an axis for each edge, and one more."""

    order: np.ndarray

    @classmethod
    def single_cell(cls, n_coordinates: int) -> "Lattice":
        return cls(np.arange(n_coordinates))

    @property
    def cell_size(self) -> int:
        """The number of coordinates in a cell."""
        return self.order.shape[-1]

    @property
    def n_cells(self) -> int:
        return self.order.size // self.cell_size

    @cached_property
    def opposite(self) -> np.ndarray:
        """The number of the wave vector -k, for each k."""
        repeats = self.order.shape[:-1] or (1,)
        return np.ravel_multi_index(tuple(-np.indices(repeats)), repeats, mode="wrap").ravel()

    @cached_property
    def _places(self) -> np.ndarray:
        return np.argsort(self.order.ravel())

    @property
    def _edges(self) -> tuple[int, ...]:
        return tuple(range(-self.order.ndim, -1))

    def to_waves(self, rows: np.ndarray) -> np.ndarray:
        """Transform rows of coordinates to the shape (wave vector, row, coordinate of a cell)."""
        if self.n_cells == 1:
            return rows[None]
        waves = fft.fftn(rows[:, self.order], axes=self._edges, norm="ortho")
        return np.ascontiguousarray(waves.reshape(len(rows), self.n_cells, -1).swapaxes(0, 1))

    def from_waves(self, waves: np.ndarray) -> np.ndarray:
        grid = waves.swapaxes(0, 1).reshape(-1, *self.order.shape)
        cells = fft.ifftn(grid, axes=self._edges, norm="ortho").real
        return cells.reshape(len(cells), -1)[:, self._places]


def lattice_of(positions: np.ndarray, masses: np.ndarray, edges: np.ndarray) -> Lattice:
    """Find how often a periodic structure repeats along each edge, despite thermal motion."""
    n_atoms, n_axes = positions.shape
    nearest = separations(positions, near_pairs(positions, edges, count=1))
    reach = _OFF_SITE * np.median(np.linalg.norm(nearest, axis=1))
    fractions = positions @ np.linalg.inv(edges) % 1 % 1  # a tiny negative number first gives 1
    tree = KDTree(fractions, boxsize=1)

    def images(shift: np.ndarray, count: int) -> np.ndarray | None:
        found = tree.query(fractions[:count] + shift)[1]
        misses = fractions[:count] + shift - fractions[found]
        misses = (misses - misses.round()) @ edges
        is_near = np.all(np.linalg.norm(misses, axis=1) < reach)
        # Under a true translation, the thermal motions of all atoms cancel.
        cancels = count < n_atoms or np.allclose(misses.mean(axis=0) / reach, 0, atol=1e-6)
        return found if is_near and cancels and np.all(masses[found] == masses[:count]) else None

    translations = []
    for edge, axis in zip(edges, np.eye(n_axes), strict=True):
        most = max(min(int(np.linalg.norm(edge) / (2 * reach + 1e-300)), n_atoms), 1)
        for count in (x for x in range(most, 0, -1) if n_atoms % x == 0):
            is_likely = images(axis / count, _FIRST_ATOMS) is not None
            if is_likely and (found := images(axis / count, n_atoms)) is not None:
                translations.append((count, found))
                break
    if math.prod(count for count, _ in translations) == 1:
        return Lattice.single_cell(positions.size)
    links = np.concatenate([np.column_stack([np.arange(n_atoms), x]) for _, x in translations])
    atoms = np.unique(molecule_labels(links, n_atoms), return_index=True)[1]
    for count, found in translations:
        layers = [atoms]
        for _ in range(count - 1):
            layers.append(found[layers[-1]])
        atoms = np.stack(layers)
    if not np.array_equal(np.sort(atoms, axis=None), np.arange(n_atoms)):
        return Lattice.single_cell(positions.size)
    coordinates = atoms[..., None] * n_axes + np.arange(n_axes)
    return Lattice(coordinates.reshape(*atoms.shape[:-1], -1))


@dataclass(frozen=True, eq=False)
class NormalModes:
    """Mass-weighted normal coordinates, in which a well's action is Σ α y² / 2 for each bead."""

    lattice: Lattice
    # The root of β_N m, for each coordinate.
    weights: np.ndarray
    # The eigenvectors, as the columns of a matrix for each wave vector. With a single cell there
    # may be one for each of several rings instead.
    vectors: np.ndarray
    # The squared frequencies. A free translation or rotation has 0.
    alpha: np.ndarray

    @classmethod
    def of(cls, lattice: Lattice, weights: np.ndarray, blocks: np.ndarray) -> "NormalModes":
        """Diagonalise the mass-weighted force constants, which have a block for each wave."""
        alpha, vectors = np.linalg.eigh(blocks)
        if lattice.n_cells > 1:  # the normal coordinates are real only if k and -k are conjugate
            number = np.arange(lattice.n_cells)
            opposite = lattice.opposite
            is_real = opposite == number
            vectors[is_real] = np.linalg.eigh(blocks[is_real].real)[1]
            is_second = opposite < number
            vectors[is_second] = vectors[opposite[is_second]].conj()
            alpha[is_second] = alpha[opposite[is_second]]
        return cls(lattice, weights, vectors, alpha.ravel())

    @cached_property
    def matrix(self) -> np.ndarray:
        """The move of each coordinate along each mode, if there is a single cell."""
        return self.vectors / self.weights[:, None]

    def coordinates(self, moves: np.ndarray) -> np.ndarray:
        return self._project(moves * self.weights)

    def forces(self, forces: np.ndarray) -> np.ndarray:
        return self._project(forces / self.weights)

    def moves(self, coordinates: np.ndarray) -> np.ndarray:
        """Turn normal coordinates back into moves of the system's own coordinates."""
        lattice = self.lattice
        if lattice.n_cells == 1:
            return coordinates @ self._for(coordinates).mT / self.weights
        real = coordinates.reshape(-1, lattice.n_cells, lattice.cell_size).swapaxes(0, 1)
        waves = (0.5 + 0.5j) * real + (0.5 - 0.5j) * real[lattice.opposite]
        rows = lattice.from_waves(waves @ self.vectors.mT)
        return rows.reshape(coordinates.shape) / self.weights

    def by_coordinate(self, values: np.ndarray) -> np.ndarray:
        """Share out a value of each mode among the coordinates, as they take part in it."""
        lattice = self.lattice
        by_wave = values.reshape(*values.shape[:-1], -1, lattice.cell_size, 1)
        if lattice.n_cells == 1:
            return (self.vectors**2 @ by_wave[..., 0, :, :]).reshape(values.shape)
        shared = np.empty(values.shape)
        in_a_cell = (abs(self.vectors) ** 2 @ by_wave).mean(axis=-3)[..., None, :, 0]
        shared[..., lattice.order.reshape(lattice.n_cells, -1)] = in_a_cell
        return shared

    def between_axes(self, values: np.ndarray, n_axes: int) -> np.ndarray:
        """Share out a value of each mode among the pairs of an atom's axes, summed over atoms."""
        n_cells, size, _ = self.vectors.shape
        parts = self.vectors.reshape(n_cells, -1, n_axes, size)
        return np.sum(parts * values.reshape(n_cells, 1, 1, size) @ parts.conj().mT, (0, 1)).real

    def _for(self, values: np.ndarray) -> np.ndarray:
        return self.vectors if values.ndim > 2 else self.vectors[0]

    def _project(self, values: np.ndarray) -> np.ndarray:
        if self.lattice.n_cells == 1:
            return values @ self._for(values)
        rows = values.reshape(-1, values.shape[-1])
        waves = self.lattice.to_waves(rows) @ self.vectors.conj()
        # Hartley's form keeps all of a real vector's transform in real numbers.
        return (waves.real + waves.imag).swapaxes(0, 1).reshape(values.shape)
