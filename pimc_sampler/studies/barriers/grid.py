"""The cells into which an interval is cut, and the cubic splines on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

N_CELLS = 60
N_BASIS = N_CELLS + 3
# So many of the cells lie beyond each end, since beads at an end belong to centroids beyond it.
MARGIN = 6
# A profile is given at so many points.
N_POINTS = 97


@dataclass(frozen=True)
class SplineGrid:
    """`low` and `high` are the ends of the interval, and `start` and `end` those of its margins."""

    low: float
    high: float
    period: float

    @property
    def is_closed(self) -> bool:
        """Whether the interval is a whole turn, as 3.1416 less -3.1416 is."""
        return self.high - self.low > (1 - 1e-3) * self.period

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def cell(self) -> float:
        return min((self.high - self.low) / (N_CELLS - 2 * MARGIN), self.period / N_CELLS)

    @property
    def start(self) -> float:
        return self.middle - self.cell * N_CELLS / 2

    @property
    def end(self) -> float:
        return self.middle + self.cell * N_CELLS / 2

    @cached_property
    def points(self) -> np.ndarray:
        return np.linspace(self.low, self.high, N_POINTS)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The midpoints of fine, equal steps from `start` to `end`, for sums and integrals."""
        return self.start + self.cell * (np.arange(4 * N_CELLS) + 0.5) / 4

    @property
    def centres(self) -> np.ndarray:
        """The centres of the B-splines of `basis`."""
        return self.start + self.cell * (np.arange(N_BASIS) - 1.0)

    def basis(self, values: Any) -> Any:
        """B-splines, along a new last axis. It serves numbers and graphs alike."""
        distance = abs((values[..., None] - self.centres) / self.cell)
        outer, inner = ((x - distance + abs(x - distance)) ** 3 for x in (2, 1))
        return (outer - 4 * inner) / 48

    def holds(self, values: Any) -> Any:
        return (values >= self.start) & (values <= self.end)

    def splines(self, n_cells: int = N_CELLS) -> BSpline:
        """A function that gives the whole basis of so many cells. On a circle, its ends join."""
        knots = self.start + (self.end - self.start) * np.arange(-3, n_cells + 4) / n_cells
        count = n_cells if self.is_closed else n_cells + 3
        return BSpline(knots, np.eye(count)[np.arange(n_cells + 3) % count], 3)

    def in_basis(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of `basis` for functions that are given at the `nodes`."""
        return np.linalg.lstsq(self.basis(self.nodes), values)[0]
