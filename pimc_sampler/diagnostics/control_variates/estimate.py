"""A tighter average, from the quantities of mean zero that the sampler recorded with each draw.

Their mean is zero only over the whole density. So they are used only where a scan found no thin
feature, and what the fit leaves is measured on the line averages too, far beyond the draws.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimc_sampler import thresholds
from pimc_sampler.analysis import estimates
from pimc_sampler.analysis.estimates import ThermalAverage, effective_size, influence, plain_number
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.control_variates.regression import residuals
from pimc_sampler.diagnostics.control_variates.statistics import Controls, sound_controls
from pimc_sampler.diagnostics.control_variates.trajectory_means import TRAJECTORY_MEANS
from pimc_sampler.diagnostics.mapped.statistics import ON_THE_WAY
from pimc_sampler.diagnostics.mixing import about_mixing
from pimc_sampler.diagnostics.rare_regions.line_averages import (
    LineAverages,
    line_averages_of,
    missed_variance,
)

# Each of the regression's eight stretches then has eight draws, or four blocks.
_FEWEST_DRAWS = 64
_FEWEST_BLOCKS = 32
# Line averages alone replace the plain mean only where the outer region makes most of its error.
_LEAST_GAIN_OF_LINES = 2.0


class _Candidate(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    residuals: np.ndarray
    least_gain: float = thresholds.LEAST_GAIN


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
    left = influence(series.values, trace.signs).reshape(*series.values.shape[:2], -1)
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
            left = np.where(better, new.residuals, left)
    if np.all(gain == 1):
        return plain
    mean, mcse, gain = (plain_number(x.reshape(np.shape(plain.mean))) for x in (mean, mcse, gain))
    return replace(
        plain, mean=mean, mcse=mcse, method=estimates.CONTROLLED, gain=gain, residuals=left
    )


def _candidates(trace: Trace, series: Series, plain: ThermalAverage) -> Iterator[_Candidate]:
    draws = influence(series.values, trace.signs).reshape(*series.values.shape[:2], -1)
    spread = draws.std(axis=(0, 1))
    ess = np.ravel(plain.ess)
    lines = None if series.is_heat_capacity else line_averages_of(trace, series.estimator)
    unseen = (thresholds.UNSEEN_FEATURE if lines else thresholds.UNSEEN_TAIL) * spread / ess
    if lines:
        at_lines = lines.influence(trace, series.values)
        _, mean, inner, noise = lines.compare(draws, at_lines, ess)
        yield _Candidate(mean, _variance(inner) + noise + unseen**2, draws, _LEAST_GAIN_OF_LINES)
    for controls in sound_controls(trace, series, lines):
        rest, inflation, far = _left_by(controls, trace, series.values, lines)
        rest_ess = effective_size(rest)
        allowance = unseen
        if controls.n_modes:
            # Lines cannot search many coordinates. But a rare event moves only one mode of a sum.
            of_one = np.sqrt(rest.var(axis=(0, 1)) + spread**2 / controls.n_modes)
            allowance = thresholds.UNSEEN_TAIL * of_one / ess
        doubt = allowance**2 + (spread * controls.mismatch) ** 2
        doubt = np.where(_is_off_centre(draws - rest, ess), np.inf, doubt)
        # Draws that the fit moves far are no fair sample, and skew carries that to the residual.
        surprise = (draws - rest).mean(axis=(0, 1)) / np.ravel(plain.mcse) / thresholds.LIKELY
        widening = inflation * np.maximum(surprise**2, 1.0)
        if lines:
            missed, mean, inner, noise = lines.compare(rest, far, rest_ess)
            yield _Candidate(mean, inflation * _variance(inner) + noise + doubt, rest)
            doubt = doubt + missed
        variance = rest.var(axis=(0, 1), ddof=1) / rest_ess
        yield _Candidate(rest.mean(axis=(0, 1)), widening * variance + doubt, rest)
        for mean, variance in _over_trajectories(trace, rest, rest_ess):
            yield _Candidate(mean, widening * variance + doubt, rest)
    for mean, variance in _over_trajectories(trace, draws, ess):
        yield _Candidate(mean, variance + np.ravel(missed_variance(trace, series, plain)), draws)


def _left_by(
    controls: Controls, trace: Trace, values: np.ndarray, lines: LineAverages | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the residuals of a series, their `inflation`, and those at the points of any lines."""
    draws = influence(values, trace.signs).reshape(*values.shape[:2], -1)
    rest, inflation, predict = residuals(draws + controls.shifts[0], controls.columns[0])
    if lines is None:
        return rest, inflation, np.zeros(0)
    changes = controls.shifts[1] - predict(controls.columns[1])
    return rest, inflation, lines.influence(trace, values) + changes[lines.has_line]


def missed_by_mapped_heat(trace: Trace, series: Series, ess: float) -> float:
    """Give the variance that `ess` mapped measurements lack, from rare anharmonic energies."""
    lines = line_averages_of(trace, series.estimator)
    energy = Series(series.estimator, trace.values(series.estimator))
    if not (sets := list(sound_controls(trace, energy, lines))):
        return np.inf
    rest, _, far = _left_by(sets[-1], trace, energy.values, lines)
    near, far = ((trace.rings[0].springs.beta * (x - rest.mean())) ** 2 for x in (rest, far))
    # One event in the run, which in many coordinates changes the energy as one mode's tail does.
    event = thresholds.UNSEEN_FEATURE * series.values.std()
    event = thresholds.UNSEEN_TAIL**2 / 2 if sets[-1].n_modes or not lines else event
    missed = near.var() / ess + (event / effective_size(rest).item()) ** 2
    return missed + (lines.compare(near, far, np.array([ess])).missed.item() if lines else 0.0)


def _over_trajectories(
    trace: Trace, draws: np.ndarray, ess: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give a series' mean and its variance with all of each draw's trajectories, if it has any."""
    names = [x + kind for kind in (TRAJECTORY_MEANS, ON_THE_WAY) for x in trace.stems(kind)]
    if means := [columns for columns in map(trace.statistic, names) if columns is not None]:
        # These hold for any potential. They explain the series over times longer than its memory.
        n_chains, n_draws = draws.shape[:2]
        longest = n_draws // _FEWEST_BLOCKS
        block = int(np.clip(np.nan_to_num(2 * n_chains * n_draws / ess.min()), 1, longest))
        rest, inflation, _ = residuals(draws, np.concatenate(means, axis=-1), block)
        yield rest.mean(axis=(0, 1)), inflation * _variance(rest)


def _is_off_centre(fitted: np.ndarray, ess: np.ndarray) -> np.ndarray:
    """Whether a chain's fit, whose mean should be zero, owes that to a region it has missed."""
    errors = fitted.std(axis=1) / np.sqrt(ess / len(fitted))
    return np.any(abs(fitted.mean(axis=1)) > thresholds.SURELY_AMONG_MANY * errors, axis=0)


def _variance(series: np.ndarray) -> np.ndarray:
    return estimates.standard_error(series) ** 2
