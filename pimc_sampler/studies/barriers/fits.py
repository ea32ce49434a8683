"""All that one biased run says of a profile."""

from functools import cached_property, partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from pimc_sampler.analysis.estimates import effective_size, least_participation, participation_ratio
from pimc_sampler.analysis.jackknife import Blocks, Jackknife
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics import corrections
from pimc_sampler.studies.barriers import bias, curves
from pimc_sampler.studies.barriers.grid import N_BASIS, SplineGrid
from pimc_sampler.studies.barriers.mean_force import MEAN_FORCE, SHIFTED_BEADS, Samples
from pimc_sampler.studies.barriers.regression import Regression
from pimc_sampler.thresholds import FEWEST_AT_A_PLACE

# The bead error is smooth and noisy, so it is a spline of few cells.
_BEAD_ERROR_CELLS = 10
# The direction of travel is judged in so many parts of the interval.
_PARTS = 8


class Fits:
    """`numbers` are those of the run's `Flattener`. Series have the chains' draws end to end."""

    def __init__(
        self, trace: Trace, ring: str, grid: SplineGrid, numbers: np.ndarray, trusts_forces: bool
    ) -> None:
        self.trace = trace
        self.grid = grid
        self.ring = next(x for x in trace.rings if x.name == ring)
        self._bias = grid.basis(grid.nodes) @ numbers[:N_BASIS]
        self._trusts_forces = trusts_forces
        self._shape = trace.values(ring + bias.PLACE).shape
        self.blocks = Blocks(*self._shape)
        self.places = trace.values(ring + bias.PLACE).ravel()
        self._signs = np.ones(self.places.size) if trace.signs is None else trace.signs.ravel()
        self.samples = Samples.of(np.concatenate(trace.stats[ring + MEAN_FORCE].values))
        self.uses_surrogate = corrections.of_mean(trace, ring + bias.CENTROIDS) is not None

    def _series(self, name: str) -> np.ndarray:
        """Give an estimator's draws, with their signs and any surrogate's correction."""
        values = self.trace.values(name).reshape(len(self.places), -1)
        if (correction := corrections.of_mean(self.trace, name)) is not None:
            values = values + correction.reshape(values.shape)
        return values * self._signs[:, None]

    def _histogram(self, series: np.ndarray, bias: np.ndarray) -> curves.Curve:
        totals = self.blocks.totals_of(series)
        counts = curves.effective_draws(series)
        return curves.from_histogram(self.grid, totals, counts, bias, self.blocks)

    @cached_property
    def _by_histogram(self) -> curves.Curve:
        return self._histogram(self._series(self.ring.name + bias.CENTROIDS), self._bias)

    @cached_property
    def _regression(self) -> Regression:
        places = self.samples.place
        is_inside = (places >= self.grid.low) & (places <= self.grid.high)
        return Regression(self.grid, self.samples, is_inside)

    @cached_property
    def _by_mean_forces(self) -> tuple[curves.Curve, np.ndarray]:
        return curves.from_mean_forces(self._regression, self.blocks)

    @cached_property
    def uses_forces(self) -> bool:
        """The histogram needs nothing of the potential, and so has the last word."""
        if not self._trusts_forces:
            return False
        curve, residuals = self._by_mean_forces
        if not curve.largest_error < self._by_histogram.largest_error:
            return False
        # A few draws hold all their noise where the coordinate loses its slope.
        residuals = residuals[None, self._regression.weights != 0]
        is_noisy = residuals.std() > 1e-2
        if is_noisy and participation_ratio(residuals) < least_participation(residuals) / 4:
            return False
        return not curve.differs_from(self._by_histogram)

    @cached_property
    def centroid(self) -> curves.Curve:
        return self._by_mean_forces[0] if self.uses_forces else self._by_histogram

    @cached_property
    def _excess(self) -> Jackknife:
        """The log of the better density over the histogram's, at the grid's points."""
        return self.centroid.values.of(lambda x: self._by_histogram.values.values - x)

    def unbiased_totals(self, series: np.ndarray) -> np.ndarray:
        """`Blocks.totals` of a weighted series, as if each place had had its due of the draws."""
        if not self.uses_forces:
            return self.blocks.totals_of(series)
        totals = self.blocks.totals(partial(self._by_place, series))
        return (np.exp(self._excess.values)[:, None] @ totals)[:, 0]

    def _by_place(self, series: np.ndarray, rows: slice) -> np.ndarray:
        """Sum some rows of a series at each of the grid's points."""
        points = self.grid.points
        nearest = np.rint(np.interp(self.places[rows], points, np.arange(len(points)))).astype(int)
        sums = np.zeros((len(points), series.shape[1]))
        np.add.at(sums, nearest, series[rows])
        return sums

    def left_by_reweighting(self, name: str) -> np.ndarray:
        """Give the shift in an average from places that still have more or less than their due.

        A smooth fit leaves that to second order in the noise, where a jackknife is unreliable.
        """
        shape = self.trace.values(name).shape[2:]
        if not self.uses_forces:
            return np.zeros(shape)
        series = np.hstack([self.weighted(bias.WEIGHT), self._series(name + bias.WEIGHTED)])
        # The end points also hold the draws beyond them.
        sums = (np.exp(self._excess.mean)[:, None] * self._by_place(series, slice(None)))[1:-1]
        local = gaussian_filter1d(sums, len(sums) / N_BASIS, axis=0)
        is_seen = local[:, 0] > 0
        due = softmax(-self.centroid.values.mean[1:-1][is_seen])
        shares = sums[is_seen, 0] / sums[is_seen, 0].sum()
        return np.nan_to_num((shares - due) @ (local[is_seen, 1:] / local[is_seen, :1])).reshape(
            shape
        )

    def weighted(self, suffix: str) -> np.ndarray:
        return self._series(self.ring.name + suffix)

    def average(self, name: str) -> Jackknife:
        series = np.hstack([self.weighted(bias.WEIGHT), self._series(name + bias.WEIGHTED)])
        totals = self.unbiased_totals(series)
        shape = self.trace.values(name).shape[2:]
        means = (totals[:, 1:] / totals[:, :1]).reshape(len(totals), *shape)
        return Jackknife(means, self.blocks).with_correlation()

    def influence(self, name: str, mean: np.ndarray) -> np.ndarray:
        """Give each draw's part in that average's error, with shape (chain, draw, ...)."""
        weights = self.weighted(bias.WEIGHT)
        offsets = self._series(name + bias.WEIGHTED) - weights * mean.ravel()
        return mean + (offsets / weights.mean()).reshape(*self._shape, *mean.shape)

    @cached_property
    def bead_counts(self) -> np.ndarray:
        """The number of draws on which each entry of the beads' histogram rests."""
        return curves.effective_draws(self.weighted(bias.BEADS))

    @cached_property
    def beads(self) -> curves.Curve:
        totals = self.unbiased_totals(self.weighted(bias.BEADS))
        no_bias = 0 * self._bias
        return curves.from_histogram(self.grid, totals, self.bead_counts, no_bias, self.blocks)

    @property
    def in_last_cells(self) -> np.ndarray:
        """The draws next to a wall. What they hold is about what the wall has cut off."""
        room = np.minimum(self.places - self.grid.start, self.grid.end - self.places)
        return (room < self.grid.cell) & (not self.grid.is_closed)

    @property
    def effective_size(self) -> float:
        """The coordinate's ESS, or on a circle the lesser of its sine's and its cosine's."""
        places = self.places.reshape(*self._shape, 1)
        if self.grid.is_closed:
            places = np.cos(2 * np.pi * places / self.grid.period + [0, np.pi / 2])
        return float(np.nan_to_num(effective_size(places)).min()) if np.ptp(places) else 0.0

    def forward_speed(self, place: float) -> float:
        """Give the mean speed across a surface, times the half of the rings that go forwards."""
        distances = np.nan_to_num(abs(self.samples.place - place), nan=np.inf)
        nearest = np.argsort(distances)[
            : max(np.sum(distances < self.grid.cell), FEWEST_AT_A_PLACE)
        ]
        speed = np.nanmean(np.sqrt(self.samples.mobility[nearest]))
        return float(speed / np.sqrt(2 * np.pi * self.ring.springs.beta))

    def gaps(self) -> np.ndarray:
        """The places in the interval near which there is no draw."""
        is_empty = self.weighted(bias.CENTROIDS).sum(axis=0) <= 0
        centres = self.grid.centres
        reach = self.grid.cell / 2
        is_inside = abs(centres - self.grid.middle) < self.grid.high - self.grid.middle + reach
        return centres[is_empty & is_inside]

    def hysteresis(self) -> Jackknife:
        """Give the profile's rise on the way up, less that on the way down, in kT."""
        grid = self.grid
        parts = np.floor(_PARTS * (self.samples.place - grid.low) / (grid.high - grid.low))
        parts = np.nan_to_num(parts).clip(0, _PARTS - 1).astype(int).reshape(self._shape)
        is_at_an_end = (parts == 0) | (parts == _PARTS - 1)
        last_end = np.maximum.accumulate(is_at_an_end * np.arange(parts.shape[1]), axis=1)
        is_rising = (np.take_along_axis(parts, last_end, axis=1) < _PARTS / 2).ravel()
        members = np.eye(_PARTS)[parts.ravel(), 1:-1]
        ways = np.stack([members * is_rising[:, None], members * ~is_rising[:, None]], axis=1)
        pushes = self.blocks.totals_of(ways * self._by_mean_forces[1][:, None, None])
        counts = self.blocks.totals_of(ways * self._regression.weights[:, None, None])
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(np.subtract(*(pushes / counts).swapaxes(0, 1)), posinf=0, neginf=0)
        cells = (grid.high - grid.low) / grid.cell / _PARTS
        return Jackknife(cells * gaps.sum(axis=1), self.blocks)

    def bead_error(self, of: str) -> curves.Curve | None:
        """βF with these beads less that in the quantum limit, to the leading order."""
        samples = self.samples
        is_known = np.isfinite(samples.bead_term) & self.grid.holds(samples.place)
        if not is_known.any() or self.trace.signs is not None:
            return None
        if of == "centroid":
            values = self._centroid_gap(is_known)
        elif self.ring.name + SHIFTED_BEADS in self.trace.stats:
            values = self._beads_gap(is_known)
        else:
            return None
        return curves.Curve(self.grid, Jackknife(values, self.blocks), 0 * self.grid.points)

    def _centroid_gap(self, is_known: np.ndarray) -> np.ndarray:
        """More beads add U to the action. The true centroid also strays from the beads' mean."""
        grid = self.grid
        springs = self.ring.springs
        splines = grid.splines(_BEAD_ERROR_CELLS)
        design = splines(np.where(is_known, self.samples.place, grid.middle)) * is_known[:, None]
        known = np.nan_to_num([self.samples.bead_term, self.samples.mobility]).T
        sums = self.blocks.totals(lambda x: design[x].T @ np.hstack([design[x], known[x]]))
        bends = np.diff(splines.c, 2, axis=0)
        factors = np.linalg.solve(sums[..., :-2] + 1e-3 * bends.T @ bends, sums[..., -2:])
        term, mobility = np.moveaxis(splines(grid.points) @ factors, -1, 0)
        if self.ring.n_levels:  # it is a third of the weight of a ring half as long
            term = np.log(np.maximum(term, 1e-9)) / 3
        slope = np.gradient(self.centroid.values.values, grid.points, axis=1)
        bend = np.gradient(slope, grid.points, axis=1)
        straying = springs.beta * springs.hbar**2 * mobility / (12 * springs.n_beads**2)
        return straying * (slope**2 - bend) / 2 - term

    def _beads_gap(self, is_known: np.ndarray) -> np.ndarray:
        series = self.weighted(bias.BEADS) * is_known[:, None]
        shifted = np.concatenate(self.trace.stats[self.ring.name + SHIFTED_BEADS].values)
        change = np.nan_to_num(shifted) * self.weighted(bias.WEIGHT) * is_known[:, None]
        change -= series * np.nan_to_num(self.samples.bead_term)[:, None]
        totals, changes = map(self.blocks.totals_of, (series, change))
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(changes / totals)
        return np.array([np.interp(self.grid.points, self.grid.centres, x) for x in shares])
