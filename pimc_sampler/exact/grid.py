"""Density matrices on a Fourier grid (the paper's pseudo-spectral method)."""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, linalg


@dataclass(frozen=True)
class Grid:
    """`n_points` along each axis of a box. `hbar2_over_m` is ħ²/m for each axis.

    `walls` has a row for each axis, which says whether its lower and its upper end are hard.
    """

    lower: np.ndarray
    lengths: np.ndarray
    periodic: np.ndarray
    walls: np.ndarray
    hbar2_over_m: np.ndarray
    n_points: int

    @property
    def points(self) -> np.ndarray:
        """Shape (all points, axes). They are the cells' centres, so none lies on an edge."""
        fractions = (np.arange(self.n_points) + 0.5) / self.n_points
        axes = self.lower[:, None] + self.lengths[:, None] * fractions
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def kinetic(self, axis: int, beta_n: float | None = None, twist: float = 0.0) -> np.ndarray:
        """T along one axis, or exp(-β_N T), for waves that gain the phase `twist` per period."""
        spacing = self.lengths[axis] / self.n_points
        size = self.n_points
        if beta_n is None and self.walls[axis].any():  # the standing waves of the box
            sines = fft.dst(np.eye(size), norm="ortho", axis=0)
            waves = np.pi * np.arange(1, size + 1) / self.lengths[axis]
            return sines.T * (self.hbar2_over_m[axis] * waves**2 / 2) @ sines
        if not self.periodic[axis]:  # a far larger box, so that nothing reaches around it
            size = 8 * size + int(10 * np.sqrt((beta_n or 0) * self.hbar2_over_m[axis]) / spacing)
        waves = 2 * np.pi * np.fft.fftfreq(size, spacing) + twist / (size * spacing)
        energy = self.hbar2_over_m[axis] * waves**2 / 2
        column = np.fft.ifft(energy if beta_n is None else np.exp(-beta_n * energy))
        column = (column * np.exp(1j * twist * np.arange(size) / size))[: self.n_points]
        matrix = linalg.toeplitz(column if twist else column.real)
        distances = (np.arange(self.n_points) + 0.5) * spacing
        for is_hard, d in zip(self.walls[axis], (distances, distances[::-1]), strict=True):
            if is_hard and beta_n:
                matrix *= -np.expm1(-2 * np.outer(d, d) / (beta_n * self.hbar2_over_m[axis]))
        return matrix

    def marginals(self, blocks: np.ndarray) -> list[np.ndarray]:
        """The density along each axis, relative to its peak."""
        n_axes = len(self.lengths)
        density = np.einsum("pii->p", blocks).reshape((self.n_points,) * n_axes)
        sums = [np.moveaxis(density, a, 0).reshape(self.n_points, -1).sum(1) for a in range(n_axes)]
        return [abs(values) / values.max() for values in sums]


def quantum_density(grid: Grid, potential: np.ndarray, beta: float) -> tuple[np.ndarray, float]:
    """The (L, L) diagonal blocks of exp(-βH)/Z at each point, and the mean energy."""
    n_points, n_levels = potential.shape[:2]
    per_axis = [grid.kinetic(axis) for axis in range(len(grid.lengths))]
    kinetic = reduce(lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b), per_axis)
    hamiltonian = np.kron(kinetic, np.eye(n_levels))
    points = np.arange(n_points)
    hamiltonian.reshape(n_points, n_levels, n_points, n_levels)[points, :, points, :] += potential
    energies, states = linalg.eigh(hamiltonian, overwrite_a=True, driver="evd")
    weights = np.exp(-beta * (energies - energies[0]))
    weights /= weights.sum()
    states = states.reshape(n_points, n_levels, -1)
    return np.einsum("pin,pjn->pij", states * weights, states), float(weights @ energies)


def ring_density(
    grid: Grid,
    actions: np.ndarray,
    between: np.ndarray | None,
    beta: float,
    n_beads: int,
    n_twists: list[int],
) -> tuple[np.ndarray, float]:
    """A ring's density blocks at one bead, and log Z_N, from the transfer matrix.

    `actions` is β_N V at each point. Under Suzuki-Chin it is that of the even beads, and `between`
    that of the odd ones. Averaging over `n_twists` phases along an axis removes the rings that wind
    around it, unless they wind a multiple of that many times.
    """
    n_points, n_levels = actions.shape[:2]
    root, log_scale = _root_of_bead_matrices(actions)
    n_links = n_beads if between is None else n_beads // 2
    parts = []
    for twists in itertools.product(*(2 * np.pi * np.fft.fftfreq(n) for n in n_twists)):
        factors = [grid.kinetic(axis, beta / n_beads, twist) for axis, twist in enumerate(twists)]
        link = reduce(np.kron, factors)
        if between is not None:
            link = (link * np.exp(between.min() - between)) @ link
        transfer = np.einsum("pij,pq,qjk->piqk", root, link, root, optimize=True)
        values, vectors = linalg.eigh(transfer.reshape(n_points * n_levels, -1), driver="evd")
        ratios = values / values[-1]
        left = root @ vectors.reshape(n_points, n_levels, -1)
        right = (link @ left.reshape(n_points, -1)).reshape(left.shape).conj()
        blocks = np.einsum("pin,pjn->pij", left * ratios ** (n_links - 1), right).real / values[-1]
        parts.append((blocks, n_links * np.log(values[-1])))
    top = max(log_size for _, log_size in parts)
    blocks = np.mean([blocks * np.exp(log_size - top) for blocks, log_size in parts], axis=0)
    total = np.einsum("pii->", blocks)
    log_scale -= 0.0 if between is None else between.min()
    return blocks / total, float(np.log(total) + top + n_links * log_scale)


def _root_of_bead_matrices(actions: np.ndarray) -> tuple[np.ndarray, float]:
    """The square root of exp(-D/2) exp(-O) exp(-D/2) / exp(second result), at each point."""
    diagonal = np.einsum("pii->pi", actions)
    values, vectors = np.linalg.eigh(actions * (1 - np.eye(actions.shape[1])))
    lowest = diagonal.min(axis=1) + values[:, 0]
    factor = np.exp((diagonal.min(axis=1, keepdims=True) - diagonal) / 2)[:, :, None] * vectors
    factor *= np.exp((values[:, :1] - values + (lowest.min() - lowest)[:, None]) / 2)[:, None, :]
    left, singular, _ = np.linalg.svd(factor)
    return (left * singular[:, None, :]) @ left.swapaxes(1, 2), -float(lowest.min())
