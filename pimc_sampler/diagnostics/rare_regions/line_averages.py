"""What the line averages in a trace say of the outer region, beside what the draws say of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import (
    MAPPED,
    ThermalAverage,
    influence,
    participation_ratio,
    signed_mean,
    with_added_variance,
)
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series
from pimc_sampler.thresholds import LARGE_WEIGHT, NEAR_GAUSSIAN, SURELY, VARIANCE_RATIO

# After a ring's name: whether the draw is outer, whether it has a line, and that line's weight. The
# second is -1 if the draw itself stands in a line's place.
LINE = _names.AUXILIARY + "ray"
# Between an estimator's name and a ring's: its value at the line's point.
ON_LINE = _names.AUXILIARY + "on_ray_of_"
# Fewer line averages from a chain give no error bar of their own.
_FEWEST_LINES = 10
# If most draws are outer ones, the system drifts, and has no centre for lines to start from.
_MOST_OUTER = 0.5


class Comparison(NamedTuple):
    """The outer region's mean by line averages and by draws, for each entry of a series."""

    # What the variance of the draws' mean gains from what they have missed.
    missed: np.ndarray
    # The mean that takes the outer region from the line averages. Its error comes from the draws'
    # `inner` series, and from the variance of the lines' part.
    mean: np.ndarray
    inner: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class LineAverages:
    """The mean of `weights` times f at the lines' points is that of f over the outer region."""

    ring: str
    # With shape (chain, draw).
    is_outer: np.ndarray
    has_line: np.ndarray
    # The rest have a row for each line. `flips` is its sign over that of its draw.
    weights: np.ndarray
    values: np.ndarray
    flips: np.ndarray

    def influence(self, trace: Trace, values: np.ndarray) -> np.ndarray:
        """Give `estimates.influence` at the line averages of the estimator with these `values`."""
        if (signs := trace.signs) is None:
            signs = np.ones(self.has_line.shape)
        mean = np.ravel(signed_mean(values, signs))
        factors = signs[self.has_line] * self.flips / signs.mean()
        return mean + factors[:, None] * (self.values - mean)

    def compare(self, series: np.ndarray, at_lines: np.ndarray, ess: np.ndarray) -> Comparison:
        """`series` has shape (chain, draw, entry). `ess` is that of its mean."""
        centre = series[~self.is_outer].mean(axis=0)
        outer = np.where(self.is_outer[..., None], series - centre, 0.0)
        inner = series - centre - outer
        far = at_lines - centre
        terms = self.weights[:, None] * far
        by_lines = terms.mean(axis=0)
        by_draws = outer.mean(axis=(0, 1))
        noise = terms.var(axis=0, ddof=1) / np.minimum(len(terms), ess)
        squares = np.mean(terms * far, axis=0) / ess
        seen = np.mean(outer**2, axis=(0, 1)) / ess
        gap = (by_lines - by_draws) ** 2
        # If fewer lines than draws carry the variance, it may be the lines that missed a part.
        enough = np.minimum(participation_ratio(outer), NEAR_GAUSSIAN)
        is_coarse = participation_ratio(terms[None]) < enough
        noise = np.where(is_coarse, np.maximum(noise, seen), noise)
        # Rare values add to the variance. If they are very rare, their whole share is less.
        missed = np.minimum(np.maximum(squares - VARIANCE_RATIO * seen, 0.0), gap + noise)
        # A region that is entered seldom, and for long, puts the draws further off than that.
        is_apart = gap > SURELY**2 * (seen + noise)
        missed = np.where(is_apart & ~(is_coarse & (squares < seen)), gap + noise, missed)
        noise = np.where(is_coarse, np.maximum(noise, gap), noise)
        return Comparison(missed, centre + by_lines, inner, noise)


def line_averages_of(trace: Trace, estimator: str) -> LineAverages | None:
    """Read the line averages of the first ring that recorded this estimator on its lines."""
    for ring in trace.stems(LINE):
        header = trace.statistic(ring + LINE)
        values = trace.statistic(estimator + ON_LINE + ring)
        if header is None or values is None or values.size != trace.values(estimator).size:
            continue
        is_outer, has_line, weights = np.moveaxis(header.astype(np.float64), -1, 0)
        draws = trace.values(estimator).reshape(*has_line.shape, -1)
        is_same = np.allclose(values[has_line < 0], draws[has_line < 0], 1e-6, 1e-6 * draws.std())
        is_outer = is_outer > 0
        has_line = has_line > 0
        counts = has_line.sum(axis=1, keepdims=True)
        if counts.min() < _FEWEST_LINES or is_outer.mean() > _MOST_OUTER or not is_same:
            return None
        weights = (weights * counts.mean() / counts)[has_line]  # each chain has a region of its own
        flips = np.ones(len(weights))
        sign = ring + _names.SIGN
        if (signs := trace.statistic(sign + ON_LINE + ring)) is not None:
            flips = signs[has_line][:, 0] * trace.values(sign)[has_line]
        return LineAverages(ring, is_outer, has_line, weights, values[has_line], flips)
    return None


def missed_variance(trace: Trace, series: Series, plain: ThermalAverage) -> np.ndarray:
    """Give the variance that the plain mean lacks, as draws seldom reach the outer region."""
    if (lines := line_averages_of(trace, series.estimator)) is None:
        return np.zeros(np.shape(plain.mean))
    values = trace.values(series.estimator)
    draws = influence(values, trace.signs).reshape(*values.shape[:2], -1)
    at_lines = lines.influence(trace, values)
    if series.is_heat_capacity:  # far out, it is the energy's squared deviation in units of kT
        beta = next(ring.springs.beta for ring in trace.rings if ring.name == lines.ring)
        draws, at_lines = ((beta * (x - draws.mean())) ** 2 for x in (draws, at_lines))
    return lines.compare(draws, at_lines, np.ravel(plain.ess)).missed.reshape(np.shape(plain.mean))


def with_rare_regions(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Widens the plain mean's error. Tighter ones have asked the line averages themselves."""
    if average.method == MAPPED:
        return average
    missed = missed_variance(trace, series, average)
    missed = np.where(series.is_heat_capacity | (np.asarray(average.gain) == 1), missed, 0.0)
    if not missed.any():
        return average
    return with_added_variance(average, missed)


class RareRegions(Check):
    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        if (lines := line_averages_of(trace, series.estimator)) is None:
            return []
        share = lines.weights.mean()
        seen = lines.is_outer.mean()
        noise = lines.weights.std() / np.sqrt(len(lines.weights))
        if not share - SURELY * noise > 2 * seen + LARGE_WEIGHT:
            return []
        text = (
            f"A region far from where {lines.ring!r} was sampled, such as a shelf or another well, "
            f"holds {share - seen:.0%} or more of the weight, and the draws have missed it. Raise "
            "tune and draws, or use PMMLangevin(replicas=8)."
        )
        return [Finding(text)]
