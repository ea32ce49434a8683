"""Periodic coordinates, and the periodic cell."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


def nearest_image(offsets: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The shortest image of each offset. An infinite period is none."""
    return offsets - np.where(np.isinf(period), 0.0, period) * np.round(offsets / period)


@dataclass(frozen=True, eq=False)
class PeriodicCell:
    """A cell as it was at the start, and how it has changed since, in numbers or as a graph."""

    # The matrix whose rows are its edges at the start.
    start: np.ndarray
    # A label for each atom, if there are any.
    species: tuple[Any, ...] | None = None
    # The factor on its edges. None if it cannot change.
    scale: Any = None

    @property
    def start_volume(self) -> float:
        return float(abs(np.linalg.det(self.start)))

    @property
    def inner_radius(self) -> float:
        """That of the largest sphere within it at the start."""
        return float(0.5 / np.linalg.norm(np.linalg.inv(self.start), axis=0).max())

    @property
    def deformation(self) -> Any:
        """The matrix F for which its edges are now the rows of `start @ F`."""
        return (1.0 if self.scale is None else self.scale) * np.eye(len(self.start))

    def at(self, log_volume: Any) -> "PeriodicCell":
        change = log_volume - np.log(self.start_volume)
        return replace(self, scale=np.exp(change / len(self.start)))

    def dilated(self, factor: Any) -> "PeriodicCell":
        return replace(self, scale=self.from_start(factor))

    def from_start(self, vectors: Any) -> Any:
        """What vectors or lengths that are fixed in the cell have become."""
        return vectors if self.scale is None else self.scale * vectors

    def to_start(self, vectors: Any) -> Any:
        return vectors if self.scale is None else vectors / self.scale

    def carry_back(self, shifts: Any) -> Any:
        """The inverse of `carry`. It also turns forces on the kept beads into true ones."""
        return shifts if self.scale is None else replace(self, scale=1 / self.scale).carry(shifts)

    def carry(self, beads: Any) -> Any:
        """Beads are kept as if in the starting cell. Centroids follow it, and rings keep shape."""
        return beads if self.scale is None else beads + (self.scale - 1) * beads.mean(axis=0)
