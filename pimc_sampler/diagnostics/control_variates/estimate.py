"""A tighter average, from the quantities of mean zero that the sampler recorded with each draw.

Their mean is zero only over the whole density. So they are used only where a scan found no thin
feature, and what the fit leaves is measured on the line averages too, far beyond the draws.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis import estimates
from pimc_sampler.analysis.estimates import ThermalAverage, effective_size, influence, plain_number
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.control_variates.mismatch import mismatch_of
from pimc_sampler.diagnostics.control_variates.regression import residuals
from pimc_sampler.diagnostics.control_variates.trajectory_means import TRAJECTORY_MEANS
from pimc_sampler.diagnostics.mixing import about_mixing
from pimc_sampler.diagnostics.rare_regions.line_averages import (
    LineAverages,
    line_averages_of,
    missed_variance,
)
from pimc_sampler.diagnostics.thin_features import smoothness_of

# Each of the regression's eight stretches then has eight draws, or four blocks.
_FEWEST_DRAWS = 64
_FEWEST_BLOCKS = 32
# A coordinate that drifts has a few effective samples a chain, however long that is.
_SMALLEST_ANCHOR_ESS = 25
# Line averages alone replace the plain mean only where the outer region makes most of its error.
_LEAST_GAIN_OF_LINES = 2.0
# Statistics: after a ring's name and before a family's, and after an estimator's name.
CONTROLS = _names.AUXILIARY + "controls_"
ANCHORS = _names.AUXILIARY + "anchors_"
OWN_CONTROLS = _names.AUXILIARY + "own_controls"


class _Candidate(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    least_gain: float = thresholds.LEAST_GAIN


def on_line(name: str) -> str:
    """The statistic that holds these control variates at a line's point."""
    return "ray_fields".join(name.rsplit("controls", 1))


def tightened(trace: Trace, series: Series, plain: ThermalAverage) -> ThermalAverage:
    """`plain` is the average of `series`. Each entry stands, unless a candidate beats it."""
    is_short = series.values.shape[1] < _FEWEST_DRAWS
    if series.is_corrected.any():
        return plain
    if not series.control_variates or about_mixing(series, plain) or is_short:
        return plain
    missed = np.ravel(missed_variance(trace, series, plain)) * (not series.is_heat_capacity)
    baseline = np.ravel(plain.mcse) ** 2 + missed
    mean = np.ravel(plain.mean)
    mcse = np.ravel(plain.mcse)
    gain = np.ones(len(baseline))
    # A line's points would step over a narrow event.
    can_gain = np.ravel((np.asarray(plain.mcse) > 0) & ~estimates.is_rare_event(series.values))
    with np.errstate(all="ignore"):
        for new in _candidates(trace, series, plain):
            is_close = (
                new.mean - np.ravel(plain.mean)
            ) ** 2 < thresholds.BEYOND_CHANCE**2 * baseline
            gains = np.where(can_gain, baseline / new.variance, 0.0)
            better = is_close & (gains > np.maximum(gain, new.least_gain))
            mean = np.where(better, new.mean, mean)
            gain = np.where(better, gains, gain)
            mcse = np.where(better, np.sqrt(new.variance), mcse)
    if np.all(gain == 1):
        return plain
    mean, mcse, gain = (plain_number(x.reshape(np.shape(plain.mean))) for x in (mean, mcse, gain))
    return replace(plain, mean=mean, mcse=mcse, method=estimates.CONTROLLED, gain=gain)


def _candidates(trace: Trace, series: Series, plain: ThermalAverage) -> Iterator[_Candidate]:
    draws = influence(series.values, trace.signs).reshape(*series.values.shape[:2], -1)
    spread = draws.std(axis=(0, 1))
    ess = np.ravel(plain.ess)
    lines = None if series.is_heat_capacity else line_averages_of(trace, series.estimator)
    unseen = ((thresholds.UNSEEN_FEATURE if lines else thresholds.UNSEEN_TAIL) * spread / ess) ** 2
    if lines:
        at_lines = lines.influence(trace, series.values)
        _, mean, inner, noise = lines.compare(draws, at_lines, ess)
        yield _Candidate(mean, _variance(inner) + noise + unseen, _LEAST_GAIN_OF_LINES)
    if names := _sound_controls(trace, series.estimator, lines):
        controls, on_lines = _columns(trace, names, lines)
        rest, inflation, predict = residuals(draws, controls)
        rest_ess = effective_size(rest)
        unseen = unseen + (spread * mismatch_of(trace)) ** 2
        unseen = np.where(_is_off_centre(draws - rest, ess), np.inf, unseen)
        # Draws that the fit moves far are no fair sample, and skew carries that to the residual.
        surprise = (
            (draws - rest).mean(axis=(0, 1)) / np.ravel(plain.mcse) / thresholds.LIKELY
        ) ** 2
        variance = inflation * rest.var(axis=(0, 1), ddof=1) / rest_ess
        variance = variance * np.maximum(surprise, 1.0) + unseen
        if lines:
            far = at_lines - predict(on_lines)[lines.has_line]
            missed, mean, inner, noise = lines.compare(rest, far, rest_ess)
            yield _Candidate(mean, inflation * _variance(inner) + noise + unseen)
            variance = variance + missed
        yield _Candidate(rest.mean(axis=(0, 1)), variance)
    means = [trace.statistic(x + TRAJECTORY_MEANS) for x in trace.stems(TRAJECTORY_MEANS)]
    if means := [columns for columns in means if columns is not None]:
        # These hold for any potential. They explain the series over times longer than its memory.
        n_chains, n_draws = draws.shape[:2]
        block = int(np.clip(2 * n_chains * n_draws / ess.min(), 1, n_draws // _FEWEST_BLOCKS))
        rest, inflation, _ = residuals(draws, np.concatenate(means, axis=-1), block)
        missed = np.ravel(missed_variance(trace, series, plain))
        yield _Candidate(rest.mean(axis=(0, 1)), inflation * _variance(rest) + missed)


def _is_off_centre(fitted: np.ndarray, ess: np.ndarray) -> np.ndarray:
    """Whether a chain's fit, whose mean should be zero, owes that to a region it has missed."""
    errors = fitted.std(axis=1) / np.sqrt(ess / len(fitted))
    return np.any(abs(fitted.mean(axis=1)) > thresholds.SURELY_AMONG_MANY * errors, axis=0)


def _variance(series: np.ndarray) -> np.ndarray:
    return estimates.standard_error(series) ** 2


def _sound_controls(trace: Trace, estimator: str, lines: LineAverages | None) -> list[str]:
    """The names of their statistics. With line averages, only the ring that took those is asked."""
    rings = {str(key).split(CONTROLS)[0] for key in trace.stats if CONTROLS in str(key)}
    if not all(scan and not scan.steps for scan in (smoothness_of(trace, x) for x in rings)):
        return []
    names = [estimator + OWN_CONTROLS]
    for key in map(str, trace.stats):
        if CONTROLS in key and (lines is None or key.startswith(lines.ring + CONTROLS)):
            anchors = key.replace(CONTROLS, ANCHORS)
            if anchors not in trace.stats or _stay(trace.statistic(anchors)):
                names.append(key)
    needed = {name: [name, on_line(name)] if lines else [name] for name in names}
    return [x for x in names if all(trace.statistic(key) is not None for key in needed[x])]


def _columns(
    trace: Trace, names: list[str], lines: LineAverages | None
) -> tuple[np.ndarray, np.ndarray]:
    """Side by side and with their signs, at the draws and on their lines."""
    signs = np.ones((1, 1)) if trace.level_signs is None else trace.level_signs
    controls = np.concatenate([trace.stats[x].values for x in names], axis=-1) * signs[..., None]
    if lines is None:
        return controls, controls
    on_lines = np.concatenate([trace.stats[on_line(x)].values for x in names], axis=-1)
    on_lines = on_lines * signs[..., None]
    on_lines[lines.has_line] *= lines.flips[:, None]
    return controls, on_lines


def _stay(anchors: np.ndarray | None) -> bool:
    if anchors is None:
        return False
    by_chain = anchors.astype(np.float64).transpose(1, 0, 2)[None]
    return bool(np.all(effective_size(by_chain) >= _SMALLEST_ANCHOR_ESS))
