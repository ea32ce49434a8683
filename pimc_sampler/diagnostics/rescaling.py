"""If a user converts an estimator's draws, what was recorded beside them is in the old unit."""

from dataclasses import replace
from typing import Any

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.rare_regions.line_averages import LINE, ON_LINE

# After an estimator's name: its `checksum`, as the sampler saw it.
AS_SAMPLED = _names.AUXILIARY + "as_sampled"
# In standard deviations of the draws.
_ROUNDING = 1e-4
# A move of the volume comes between the two records. It leaves their means and spreads alike, to
# within so many deviations, and so many more over the root of their number.
_MOVED = (0.3, 6.0)


def checksum(entries: Any, count: int) -> Any:
    """Sum the last axis with unequal weights. A plain sum would be constant for too many arrays."""
    return (entries * np.arange(1.0, count + 1)).sum(axis=-1)


def factor_on(trace: Trace, name: str) -> float | None:
    """Find the factor by which draws were multiplied after sampling. None if more was done."""
    now = trace.values(name)
    now = now.reshape(*now.shape[:2], -1)
    now = checksum(now, now.shape[-1])
    then = _as_sampled(trace, name, now.shape)
    is_known = np.isfinite(then) & np.isfinite(now)
    now = now[is_known]
    then = then[is_known]
    if len(then) < 3 or np.allclose(now, then, rtol=1e-9, atol=_ROUNDING * then.std()):
        return 1.0
    if then.std() <= 1e-9 * abs(then.mean()):  # a constant
        return float(now.mean() / then.mean()) if then.any() else None
    factor = np.mean((then - then.mean()) * (now - now.mean())) / then.var()
    if np.std(now - factor * then) <= _ROUNDING * now.std():
        return 1.0 if abs(factor - 1) < _ROUNDING else float(factor)
    gaps = now.mean() - then.mean(), now.std() - then.std()
    allowed = _MOVED[0] + _MOVED[1] / np.sqrt(len(then))
    return 1.0 if np.max(np.abs(gaps)) < allowed * then.std() else None


def _as_sampled(trace: Trace, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Give the checksum of each draw as the sampler saw it, or NaN where that is not known."""
    if (sums := trace.statistic(name + AS_SAMPLED)) is not None:
        return sums.reshape(shape)
    for ring in trace.stems(LINE):
        header = trace.statistic(ring + LINE)
        if header is not None and (values := trace.statistic(name + ON_LINE + ring)) is not None:
            return np.where(header[..., 1] < 0, checksum(values, values.shape[-1]), np.nan)
    return np.full(shape, np.nan)


def without_stale_unit(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    if average.unit is None or series.is_heat_capacity or factor_on(trace, series.estimator) == 1:
        return average
    return replace(average, unit=None)
