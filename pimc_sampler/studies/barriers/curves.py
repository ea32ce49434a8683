"""A profile as a spline with errors: from mean forces, or from a histogram."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from pimc_sampler.analysis.estimates import beyond_noise
from pimc_sampler.analysis.jackknife import Blocks, Jackknife
from pimc_sampler.studies.barriers.grid import N_CELLS, SplineGrid
from pimc_sampler.studies.barriers.regression import Regression
from pimc_sampler.thresholds import LIKELY, SPLINE_LEFT, SURELY_AMONG_MANY

# The numbers of cells that are tried. Each divides the grid's own.
_RESOLUTIONS = (6, 10, 15, 20, 30, 60)
_ITERATIONS = 12
_CONVERGED = 1e-4
_RIDGE = 1e-7


@dataclass(frozen=True)
class Curve:
    """βF at the grid's points, but for a constant. `roughness` is what its spline may miss."""

    grid: SplineGrid
    values: Jackknife
    roughness: np.ndarray

    def at(self, places: np.ndarray) -> Jackknife:
        grid = self.grid
        if grid.is_closed:
            places = np.where(places < grid.low, places + grid.period, places)
        return self.values.of(lambda x: CubicSpline(grid.points, x, axis=-1)(places))

    def difference(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the error of βF(b) - βF(a)."""
        change = self.at(np.array(np.broadcast_arrays(a, b))).of(lambda x: x[:, 1] - x[:, 0])
        missed = np.subtract(*(np.interp(x, self.grid.points, self.roughness) for x in (a, b)))
        return change.mean, np.hypot(change.error, missed)

    @cached_property
    def largest_error(self) -> float:
        """The largest error of the difference between any two points of the curve."""
        return float(self.difference(self.grid.points[:, None], self.grid.points)[1].max())

    def differs_from(self, other: "Curve") -> bool:
        gaps = self.values.values - other.values.values
        gap = Jackknife(gaps - gaps.mean(axis=1, keepdims=True), self.values.blocks)
        gap = gap.with_correlation()
        allowed = SURELY_AMONG_MANY * gap.error + abs(self.roughness) + abs(other.roughness)
        return bool(np.any(abs(gap.mean) > allowed))


def _resolved(
    grid: SplineGrid, blocks: Blocks, fit: Callable[[int], np.ndarray], is_known: np.ndarray
) -> Curve:
    """The best of those that are finer than a fit from which no finer one differs beyond noise."""
    fits = [fit(n_cells) for n_cells in _RESOLUTIONS]
    fits = [x - x[:, is_known].mean(axis=1, keepdims=True) for x in fits]
    for first in range(1, len(fits)):
        gaps = Jackknife(np.stack(fits[first:], axis=1) - fits[first - 1][:, None], blocks)
        if np.all((abs(gaps.mean) <= SURELY_AMONG_MANY * gaps.error)[:, is_known]):
            break
    choices = []
    for fine in range(first, len(fits)):
        change = Jackknife(fits[fine] - fits[fine - 1], blocks)
        size = beyond_noise(change.mean, LIKELY * change.error)
        left = SPLINE_LEFT if fine < len(fits) - 1 else _left_by_the_finest(fits)
        choices.append((Jackknife(fits[fine], blocks), left * np.copysign(size, change.mean)))

    def variance(choice: tuple[Jackknife, np.ndarray]) -> float:
        """Estimate the variance of the worst difference, for that choice of cells."""
        return float(2 * choice[0].error[is_known].max() ** 2 + np.ptp(choice[1][is_known]) ** 2)

    values, roughness = min(choices, key=variance)
    return Curve(grid, values.with_correlation(), roughness)


def _left_by_the_finest(fits: list[np.ndarray]) -> float:
    """Twice the ratio of the last two changes that halve the cells. A ledge has the most."""
    quarter, half, whole = (fits[_RESOLUTIONS.index(N_CELLS // x)][0] for x in (4, 2, 1))
    return float(np.fmin(2 * np.ptp(whole - half) / (np.ptp(half - quarter) + 1e-300), 1.0))


def from_mean_forces(regression: Regression, blocks: Blocks) -> tuple[Curve, np.ndarray]:
    """Fit a profile to the mean forces, and give each draw's residual in kT for each cell."""
    grid = regression.grid
    totals = blocks.totals(regression.sums)
    reduced = regression.reduced(totals)

    def fit(n_cells: int) -> np.ndarray:
        return regression.profile(regression.solve(reduced, n_cells), grid.points)

    curve = _resolved(grid, blocks, fit, np.ones(len(grid.points), dtype=bool))
    return curve, regression.residuals(totals[0])


def effective_draws(series: np.ndarray) -> np.ndarray:
    """Give Kish's effective sample size of each entry's sum."""
    sizes = abs(series).max(axis=0)
    scaled = series / np.where(sizes > 0, sizes, 1.0)
    return np.maximum(scaled.sum(axis=0), 0.0) ** 2 / np.maximum(np.sum(scaled**2, axis=0), 1.0)


def from_histogram(
    grid: SplineGrid, totals: np.ndarray, counts: np.ndarray, bias: np.ndarray, blocks: Blocks
) -> Curve:
    """Fit the spline whose density, in the `bias` at the nodes, has those `totals` of the basis."""
    # That undoes the basis's blur. `counts` are the `effective_draws` of its entries.
    is_seen = (counts > 0) & (totals[0] > 0)
    basis = grid.basis(grid.nodes)[:, is_seen]
    weights = np.minimum(counts[is_seen] / np.median(counts[is_seen]), 1.0)
    totals = totals[:, is_seen]
    rough = np.log(basis.sum(axis=0) / totals[0])
    guess = np.interp(grid.nodes, grid.centres[is_seen], rough) - bias

    def fit(n_cells: int) -> np.ndarray:
        splines = grid.splines(n_cells)
        design = splines(grid.nodes)
        bends = np.diff(splines.c, 2, axis=0)

        def refined(factors: np.ndarray, totals: np.ndarray) -> np.ndarray:
            """Improve the fit by Gauss and Newton's method, on the totals' relative misses."""
            for _ in range(_ITERATIONS):
                density = np.exp(np.clip(-bias - factors @ design.T, -700, 700))
                expected = density @ basis
                slopes = (basis.T * density[:, None]) @ design / expected[..., None]
                misses = np.clip(1 - totals / expected, -2.0, 2.0)
                matrix = (slopes.mT * weights) @ slopes + _RIDGE * bends.T @ bends
                step = np.linalg.solve(matrix, slopes.mT @ (weights * misses)[..., None])[..., 0]
                factors = factors + step
                if abs(slopes @ step[..., None]).max() < _CONVERGED:
                    break
            return factors

        whole = refined(np.linalg.lstsq(design, guess)[0][None], totals[:1])
        return refined(whole.repeat(len(totals), axis=0), totals) @ splines(grid.points).T

    near = np.interp(grid.points, grid.centres, counts * is_seen)
    return _resolved(grid, blocks, fit, near >= min(np.median(near), near.max() / 4))
