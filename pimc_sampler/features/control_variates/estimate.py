"""A tighter average, from the quantities of mean zero that the sampler recorded with each draw."""

from dataclasses import replace

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis import estimates
from pimc_sampler.analysis.estimates import ThermalAverage, effective_size, influence, plain_number
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.features.control_variates.mismatch import mismatch_of
from pimc_sampler.features.control_variates.regression import residuals
from pimc_sampler.features.control_variates.trajectory_means import TRAJECTORY_MEANS
from pimc_sampler.features.mixing import about_mixing

_FEWEST_DRAWS, _FEWEST_BLOCKS = 64, 32
# The error is at least the draws' spread times this, over their effective number.
_UNSEEN = 0.1
# A fit can be near perfect where the draws are, and fail beyond them. That shows as residuals over
# so many times the usual on the outermost draws. Their excess times this also counts as unseen.
_OUTER_NOISE, _OUTER_UNSEEN = 4.0, 20.0
# A coordinate that drifts has a few effective samples a chain, however long that is.
_SMALLEST_ANCHOR_ESS = 25
_LEAST_GAIN = 1.1
# In errors of the plain mean. This is only a last guard, as it cannot see a small bias.
_LARGEST_SHIFT = 5.0
# Statistics: after a ring's name and before a family's, and after an estimator's name.
CONTROLS, ANCHORS = _names.AUXILIARY + "controls_", _names.AUXILIARY + "anchors_"
OWN_CONTROLS = _names.AUXILIARY + "own_controls"


def tightened(trace: Trace, name: str, values: np.ndarray, plain: ThermalAverage) -> ThermalAverage:
    """`plain` is the average of `values`. It stands, unless control variates beat it."""
    if about_mixing(plain) or values.shape[1] < _FEWEST_DRAWS:
        return plain
    series = influence(values, trace.signs).reshape(*values.shape[:2], -1)
    best = plain
    if (controls := _controls(trace, name)) is not None:
        best = _better(best, plain, series, _signed(trace, controls), 1, mismatch_of(trace))
    motions = [trace.statistic(x + TRAJECTORY_MEANS) for x in trace.stems(TRAJECTORY_MEANS)]
    if motions := [columns for columns in motions if columns is not None]:
        # These explain the series over times longer than its memory, not draw by draw.
        n_chains, n_draws = values.shape[:2]
        block = int(
            np.clip(2 * n_chains * n_draws / np.min(plain.ess), 1, n_draws // _FEWEST_BLOCKS)
        )
        best = _better(best, plain, series, np.concatenate(motions, axis=-1), block, 0.0)
    return best


def _signed(trace: Trace, controls: np.ndarray) -> np.ndarray:
    return controls if (signs := trace.level_signs) is None else controls * signs[..., None]


def _better(
    best: ThermalAverage, plain: ThermalAverage, series: np.ndarray, controls: np.ndarray,
    block: int, mismatch: float,
) -> ThermalAverage:  # fmt: skip
    """`best`, with the entries replaced that `controls` make clearly tighter."""
    shape = np.shape(plain.mean)
    rest, inflation, outer = residuals(series, controls, block)
    mean, spread = rest.mean(axis=(0, 1)).reshape(shape), series.std(axis=(0, 1)).reshape(shape)
    variance = (inflation * rest.var(axis=(0, 1), ddof=1) / effective_size(rest)).reshape(shape)
    # No fit speaks for regions too rare to have been visited, nor for what the forces miss.
    excess = np.maximum(outer - _OUTER_NOISE * rest.std(axis=(0, 1)), 0.0).reshape(shape)
    unseen = np.hypot(_UNSEEN * spread, _OUTER_UNSEEN * excess) / plain.ess
    with np.errstate(all="ignore"):
        mcse = np.sqrt(variance + unseen**2 + (spread * mismatch) ** 2)
        gain = (plain.mcse / mcse) ** 2
    better = (gain > _LEAST_GAIN * best.gain) & (
        abs(mean - plain.mean) < _LARGEST_SHIFT * plain.mcse
    )
    if not better.any():
        return best
    mean, mcse, gain = (
        plain_number(np.where(better, new, old))
        for new, old in ((mean, best.mean), (mcse, best.mcse), (gain, best.gain))
    )
    return replace(plain, mean=mean, mcse=mcse, method=estimates.CONTROLLED, gain=gain)


def _controls(trace: Trace, name: str) -> np.ndarray | None:
    """All that are sound, side by side."""
    found = [trace.statistic(name + OWN_CONTROLS)]
    for key in map(str, trace.stats):
        if CONTROLS in key:
            anchors = key.replace(CONTROLS, ANCHORS)
            if anchors not in trace.stats or _stay(trace.statistic(anchors)):
                found.append(trace.statistic(key))
    sound = [columns for columns in found if columns is not None]
    return np.concatenate(sound, axis=-1) if sound else None


def _stay(anchors: np.ndarray | None) -> bool:
    if anchors is None:
        return False
    by_chain = anchors.astype(np.float64).transpose(1, 0, 2)[None]
    return bool(np.all(effective_size(by_chain) >= _SMALLEST_ANCHOR_ESS))
