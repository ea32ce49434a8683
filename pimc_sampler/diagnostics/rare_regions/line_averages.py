"""What the rays in a trace say of the outer region, beside what the draws say of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import (
    ThermalAverage,
    carriers,
    influence,
    signed_mean,
    with_added_variance,
)
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series

# After a ring's name: whether the draw is outer, whether it has a ray, and that ray's weight. The
# second is -1 if the draw itself stands in a ray's place.
RAY = _names.AUXILIARY + "ray"
# Between an estimator's name and a ring's: its value at the ray's point.
AT_RAY = _names.AUXILIARY + "on_ray_of_"
# Fewer rays from a chain give no error bar of their own.
_FEWEST_RAYS = 10
# If most draws are outer ones, the system drifts. It then has no centre, and rays do not apply.
_MOST_OUTER = 0.5
# Chance alone seldom parts two estimates by so many errors, or two variances by that factor.
_SIGNIFICANT = 3.0
_VARIANCE_RATIO = 2.0
# A mean that so many terms carry is near Gaussian.
_RESOLVED = 30
# As for a well, a region is warned of if the draws miss this share of the weight.
_LARGE_SHARE = 0.02


class Comparison(NamedTuple):
    """For each entry of a series."""

    # What the variance of the draws' mean gains from what they have missed.
    missed: np.ndarray
    # The mean that takes the outer region from the rays. Its error comes from the draws' `inner`
    # series, and from the variance of the rays' part.
    mean: np.ndarray
    inner: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Rays:
    """The mean of `weights` times f at the rays' points is that of f over the outer region."""

    ring: str
    # With shape (chain, draw).
    is_outer: np.ndarray
    has_ray: np.ndarray
    # The rest have a row for each ray. `flips` is its sign over that of its draw.
    weights: np.ndarray
    values: np.ndarray
    flips: np.ndarray

    def influence(self, trace: Trace, values: np.ndarray) -> np.ndarray:
        """`estimates.influence` at the rays, for the estimator whose draws are `values`."""
        if (signs := trace.signs) is None:
            signs = np.ones(self.has_ray.shape)
        mean = np.ravel(signed_mean(values, signs))
        factors = signs[self.has_ray] * self.flips / signs.mean()
        return mean + factors[:, None] * (self.values - mean)

    def compare(self, series: np.ndarray, at_rays: np.ndarray, ess: np.ndarray) -> Comparison:
        """`series` has shape (chain, draw, entry). `ess` is that of its mean."""
        centre = series[~self.is_outer].mean(axis=0)
        outer = np.where(self.is_outer[..., None], series - centre, 0.0)
        inner = series - centre - outer
        far = at_rays - centre
        terms = self.weights[:, None] * far
        by_rays = terms.mean(axis=0)
        by_draws = outer.mean(axis=(0, 1))
        noise = terms.var(axis=0, ddof=1) / np.minimum(len(terms), ess)
        squares = np.mean(terms * far, axis=0) / ess
        seen = np.mean(outer**2, axis=(0, 1)) / ess
        gap = (by_rays - by_draws) ** 2
        # If fewer rays than draws carry the variance, it may be the rays that have missed a part.
        is_coarse = carriers(terms[None]) < np.minimum(carriers(outer), _RESOLVED)
        noise = np.where(is_coarse, np.maximum(noise, seen), noise)
        # Rare values add to the variance. If they are very rare, their whole share is less.
        missed = np.minimum(np.maximum(squares - _VARIANCE_RATIO * seen, 0.0), gap + noise)
        # A region that is entered seldom, and for long, puts the draws further off than that.
        is_apart = gap > _SIGNIFICANT**2 * (seen + noise)
        missed = np.where(is_apart & ~(is_coarse & (squares < seen)), gap + noise, missed)
        noise = np.where(is_coarse, np.maximum(noise, gap), noise)
        return Comparison(missed, centre + by_rays, inner, noise)


def rays_of(trace: Trace, estimator: str) -> Rays | None:
    """Those of the first ring that recorded the estimator on its rays."""
    for ring in trace.stems(RAY):
        header = trace.statistic(ring + RAY)
        values = trace.statistic(estimator + AT_RAY + ring)
        if header is None or values is None or values.size != trace.values(estimator).size:
            continue
        is_outer, has_ray, weights = np.moveaxis(header.astype(np.float64), -1, 0)
        draws = trace.values(estimator).reshape(*has_ray.shape, -1)
        is_same = np.allclose(values[has_ray < 0], draws[has_ray < 0], 1e-6, 1e-6 * draws.std())
        is_outer = is_outer > 0
        has_ray = has_ray > 0
        counts = has_ray.sum(axis=1, keepdims=True)
        if counts.min() < _FEWEST_RAYS or is_outer.mean() > _MOST_OUTER or not is_same:
            return None
        weights = (weights * counts.mean() / counts)[has_ray]  # each chain has a region of its own
        flips = np.ones(len(weights))
        sign = ring + _names.SIGN
        if (signs := trace.statistic(sign + AT_RAY + ring)) is not None:
            flips = signs[has_ray][:, 0] * trace.values(sign)[has_ray]
        return Rays(ring, is_outer, has_ray, weights, values[has_ray], flips)
    return None


def missed_variance(trace: Trace, series: Series, plain: ThermalAverage) -> np.ndarray:
    """What the variance of the plain mean lacks."""
    if (rays := rays_of(trace, series.estimator)) is None:
        return np.zeros(np.shape(plain.mean))
    values = trace.values(series.estimator)
    draws = influence(values, trace.signs).reshape(*values.shape[:2], -1)
    at_rays = rays.influence(trace, values)
    if series.is_heat_capacity:  # far out, it is the energy's squared deviation in units of kT
        beta = next(ring.springs.beta for ring in trace.rings if ring.name == rays.ring)
        draws, at_rays = ((beta * (x - draws.mean())) ** 2 for x in (draws, at_rays))
    return rays.compare(draws, at_rays, np.ravel(plain.ess)).missed.reshape(np.shape(plain.mean))


def with_rare_regions(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Widens the plain mean's error. Control variates have asked the rays themselves."""
    missed = missed_variance(trace, series, average)
    missed = np.where(series.is_heat_capacity | (np.asarray(average.gain) == 1), missed, 0.0)
    if not missed.any():
        return average
    return with_added_variance(average, missed)


class RareRegions(Check):
    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        if (rays := rays_of(trace, series.estimator)) is None:
            return []
        share = rays.weights.mean()
        seen = rays.is_outer.mean()
        noise = rays.weights.std() / np.sqrt(len(rays.weights))
        if not share - 3 * noise > 2 * seen + _LARGE_SHARE:
            return []
        text = (
            f"A region far from where {rays.ring!r} was sampled, such as a shelf or another well, "
            f"holds {share - seen:.0%} or more of the weight, and the draws have missed it. Raise "
            "tune and draws, or use PMMLangevin(replicas=8)."
        )
        return [Finding(text)]
