"""Corrections of mean zero, which bring a draw's value near its surrogate transition's mean.

A draw that is a surrogate transition has two rows for each estimator, both from the cheap forces:
the run's estimate of its mean over true rings, and its value at the draw. Both have that mean
exactly, however poor the cheap forces are. So their difference can be added to the true value,
whose noise it cancels. What is left is the noise of the run, and that of the true value less the
cheap one.
"""

from typing import Any

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.estimates import standard_error
from pimc_sampler.analysis.trace import Trace

# After the name of an estimator, or of the statistic that holds its bead terms.
CHEAP = _names.AUXILIARY + "cheap"


def with_products(one: Any, others: Any, extra: Any) -> list[Any]:
    """List the graphs that `corrected_covariance` needs for cov(one, others) + ⟨extra⟩."""
    return [one, others, one * others + extra]


def of_mean(trace: Trace, name: str) -> np.ndarray | None:
    """Give an estimator's correction, with shape (chain, draw, entry), if it has one."""
    rows = trace.statistic(name + CHEAP)
    return None if rows is None or not rows.any() else rows[:, :, 0] - rows[:, :, 1]


def corrected(values: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """Add the correction to each entry whose standard error it lowers."""
    if correction.size != values.size:
        return values
    better = values + correction.reshape(values.shape)
    with np.errstate(all="ignore"):
        helps = standard_error(values) ** 2 > thresholds.LEAST_GAIN * standard_error(better) ** 2
    return np.where(helps, better, values)


def corrected_covariance(
    trace: Trace, name: str, series: np.ndarray, one: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """`series` is the product of `one` and `others`, each less its plain mean, plus something."""
    if (gaps := of_mean(trace, name)) is None:
        return series
    ends = [1, 1 + gaps.shape[-1] // 2]
    gap, other_gaps, products = np.split(gaps, ends, axis=-1)
    # The cheap forces of each chain may have a zero of energy of their own.
    centres = trace.stats[name + CHEAP].values[:, :, 0].mean(axis=1, keepdims=True)
    centre, other_centres, _ = np.split(centres, ends, axis=-1)
    correction = products - centre * other_gaps - other_centres * gap
    # The true product is to be taken about the corrected means too, or its noise would not cancel.
    shift, other_shifts = (x.mean(axis=(0, 1)) for x in (gap, other_gaps))
    one, others = (x - x.mean(axis=(0, 1)) for x in (one, others))
    correction += shift * other_shifts - shift * others - other_shifts * one
    return corrected(series, correction)
