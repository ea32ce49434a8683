"""Events that came seldom or never, for which the draws' own scatter is no error bar."""

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import (
    ThermalAverage,
    is_rare_event,
    least_participation,
    participation_ratio,
    with_added_variance,
)
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series
from pimc_sampler.diagnostics.rare_regions.line_averages import line_averages_of
from pimc_sampler.thresholds import FEWEST_EVENTS, GRAZED_BIN, MORE_EVENTS


def with_rare_events(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """`average`, with its error widened for events that came seldom or never."""
    values = series.averaged
    sizes = abs(values - values.mean(axis=(0, 1))).max(axis=(0, 1))
    is_still = np.ptp(values, axis=(0, 1)) == 0
    unseen = _never_seen(trace, series)
    is_rare = ~is_still & (participation_ratio(values) < least_participation(values))
    unseen = unseen | ~is_still & is_rare_event(values) & (sizes < GRAZED_BIN * sizes.max())
    if unseen.any():  # it is taken to be like those that came seldom, or else an indicator
        alike = sizes[~unseen & (is_rare if np.any(is_rare & ~unseen) else ~is_still)]
        sizes = np.where(unseen, np.median(alike) if alike.size else 1.0, sizes)
    widened = unseen | is_rare & ((np.asarray(average.gain) == 1) | series.is_corrected)
    if not widened.any():
        return average
    more = widened * MORE_EVENTS * (sizes / np.prod(values.shape[:2])) ** 2
    return with_added_variance(average, more)


class RareEvents(Check):
    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        count = participation_ratio(series.averaged)
        if count.any() and np.all(is_rare_event(series.averaged) & (count < FEWEST_EVENTS)):
            text = (
                f"{average.name!r} rests on one or two draws, so its mean and its error bar may "
                "both be far too small. Raise draws, or the temperature."
            )
            return [Finding(text)]
        if not _never_seen(trace, series).all():
            return []
        text = (
            f"{average.name!r} is the same in every draw, so whatever would change it was never "
            f"seen. That bounds its probability by about {3 / np.max(average.ess):.0e}, and the "
            "error bar supposes that it changes by 1. Raise draws, or the temperature."
        )
        return [Finding(text)]


def _never_seen(trace: Trace, series: Series) -> np.ndarray:
    """The entries that never changed, though they are not known to be constants."""
    name = series.estimator
    first = series.averaged[0, 0]
    is_still = np.ptp(series.averaged, axis=(0, 1)) == 0
    if not is_still.any() or series.is_heat_capacity or trace.constant(name + _names.NO_EVENT):
        return np.zeros(is_still.shape, dtype=bool)
    # Without line averages, only an indicator's look shows that it depends on the beads.
    return is_still & (np.isin(first, (0, 1)) | (line_averages_of(trace, name) is not None))
