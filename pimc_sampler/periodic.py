"""Periodic coordinates, and the periodic cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import helmert

BAROSTATS = ("isotropic", "anisotropic", "flexible")
# A cell's `distortion` once it has doubled or halved along one axis, at constant volume. A fluid
# has no shape of its own, and so no equilibrium without such a limit.
MOST_DISTORTION = 3.25
# The remedy for a ring that has no box and needs one.
GIVE_BOX = (
    "Give one and the same box to pair_potential, ewald or periodic_cell, or give a calculator a "
    "cell that is periodic along all axes."
)


def nearest_image(offsets: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The shortest image of each offset. An infinite period is none."""
    return offsets - np.where(np.isinf(period), 0.0, period) * np.round(offsets / period)


def times(rows: Any, matrix: Any) -> Any:
    """`rows @ matrix`, in a form that a graph can repeat over beads without a loop."""
    return (rows[..., :, None] * matrix).sum(axis=-2)


def count_shape_numbers(barostat: str, n_axes: int) -> int:
    """Count the numbers that describe a cell's shape under that barostat. See `PeriodicCell.at`."""
    return (0, n_axes - 1, n_axes * (n_axes + 1) // 2 - 1)[BAROSTATS.index(barostat)]


@dataclass(frozen=True, eq=False)
class PeriodicCell:
    """A cell as it was at the start, and how it has changed since, in numbers or as a graph."""

    # The matrix whose rows are its edges at the start.
    start: np.ndarray
    # A label for each atom, if there are any.
    species: tuple[Any, ...] | None = None
    # The factor on its lengths. None if it cannot change.
    scale: Any = None
    # The deformation that keeps the volume, and its inverse. None if the shape cannot change.
    shape: Any = None
    inverse_shape: Any = None

    @cached_property
    def start_volume(self) -> float:
        return float(abs(np.linalg.det(self.start)))

    @property
    def inner_radius(self) -> float:
        """The radius of the largest sphere within the starting cell."""
        return float(0.5 / np.linalg.norm(np.linalg.inv(self.start), axis=0).max())

    @property
    def deformation(self) -> Any:
        """The matrix F for which its edges are now the rows of `start @ F`."""
        return self.scaled(np.eye(len(self.start)) if self.shape is None else self.shape)

    @property
    def edges(self) -> Any:
        return self.from_start(self.start)

    @property
    def inverse_edges(self) -> Any:
        return times(self.to_start(np.eye(len(self.start))), np.linalg.inv(self.start))

    @property
    def distortion(self) -> Any:
        """Measure the cell's shape against the start's. For a small strain ε, this is 4 Σ ε²."""
        return (self.shape**2 + self.inverse_shape**2).sum() - 2 * len(self.start)

    def at(self, log_volume: Any, numbers: Any = None) -> "PeriodicCell":
        """The cell of that volume, whose shape the `numbers` give.

        The first of them are logarithms of stretches. If there are no more, each edge keeps its
        direction. Otherwise the rest are shears, and the first edge keeps its direction and the
        second its plane. A flat density in the numbers is the measure of Martyna, Tobias and Klein
        (J. Chem. Phys. 101, 4177), which favours no choice of edges.
        """
        n_axes = len(self.start)
        cell = replace(self, scale=np.exp((log_volume - np.log(self.start_volume)) / n_axes))
        if numbers is None:
            return cell
        has_shears = getattr(numbers, "type", numbers).shape[0] >= n_axes
        contrasts, slots, frame, inverse_frame = self._constants[has_shears]
        stretches = np.exp(times(numbers[: n_axes - 1], contrasts))
        forth = back = np.eye(n_axes)
        if has_shears:
            shear = (numbers[n_axes - 1 :, None, None] * slots).sum(axis=0)
            forth = forth + shear
            back = back - shear + times(shear, shear)
        shape, inverse = (
            times(times(inverse_frame, matrix), frame)
            for matrix in (stretches[:, None] * forth, back / stretches)
        )
        return replace(cell, shape=shape, inverse_shape=inverse)

    @cached_property
    def _constants(self) -> list[tuple[np.ndarray, ...]]:
        """The matrices for `at`, without shears and with. Stretches follow a frame's rows."""
        unit = np.eye(len(self.start))
        columns, triangle = np.linalg.qr(self.start.T)
        rows, places = np.tril_indices(len(unit), -1)
        slots = unit[rows, :, None] * unit[places, None]
        frames = self.start, (columns * np.sign(np.diag(triangle))).T
        return [(helmert(len(unit)), slots, frame, np.linalg.inv(frame)) for frame in frames]

    def dilated(self, factor: Any) -> "PeriodicCell":
        return replace(self, scale=self.scaled(factor))

    def strained(self, strain: Any) -> "PeriodicCell":
        """Deform the cell, to first order in a `strain` that keeps the volume."""
        unit = np.eye(len(self.start))
        shape, inverse = (unit, unit) if self.shape is None else (self.shape, self.inverse_shape)
        shape = times(shape, unit + strain)
        inverse = times(unit - strain, inverse)
        return replace(self, scale=self.scaled(1.0), shape=shape, inverse_shape=inverse)

    def scaled(self, lengths: Any) -> Any:
        """Scale lengths at the start by the change in the cell's size."""
        return lengths if self.scale is None else self.scale * lengths

    def from_start(self, vectors: Any) -> Any:
        """Carry vectors that are fixed in the starting cell to the present one."""
        return self.scaled(vectors) if self.shape is None else times(vectors, self.deformation)

    def to_start(self, vectors: Any) -> Any:
        return vectors / self.scale if self._is_only_scaled else self._inverse.from_start(vectors)

    def carry(self, beads: Any) -> Any:
        """Beads are kept as if in the starting cell. Centroids follow it, and rings keep shape."""
        if self.shape is None:
            return beads if self.scale is None else beads + (self.scale - 1) * beads.mean(axis=0)
        return beads + times(beads.mean(axis=0), self.deformation - np.eye(len(self.start)))

    def carry_back(self, shifts: Any) -> Any:
        """Take shifts in the present cell back to the starting one, as the inverse of `carry`."""
        return self._inverse.carry(shifts)

    def true_forces(self, forces: Any) -> Any:
        """Turn forces on the beads as they are kept into those on the atoms in the present cell."""
        return self._inverse.kept_forces(forces)

    def kept_forces(self, forces: Any) -> Any:
        """Turn forces on the atoms in the present cell into those on the beads as they are kept."""
        return (self if self.shape is None else replace(self, shape=self.shape.T)).carry(forces)

    @property
    def _is_only_scaled(self) -> bool:
        return self.scale is not None and self.shape is None

    @property
    def _inverse(self) -> "PeriodicCell":
        scale = None if self.scale is None else 1 / self.scale
        return replace(self, scale=scale, shape=self.inverse_shape, inverse_shape=self.shape)
