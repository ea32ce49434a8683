"""Warm-up of the step size, by Robbins and Monro's rule."""

import math

import numpy as np

from pimc_sampler._jit.decorators import in_place, in_python
from pimc_sampler._saved import Saved, Slot

# Two such steps turn a mode of unit frequency by nearly a right angle, which decorrelates its
# square too.
LARGEST = 0.68
_SMALLEST = 1e-10
# A trial covers a trajectory's usual time in steps that are this much longer.
_TRIAL_STRETCH = 1.5
# On a smooth potential a trial is accepted less often than this, relative to the usual rate.
_TRIAL_RATIO = 0.82
# The allowance first lowers the aim by up to this share. Beyond that it shortens trajectories.
_LOWERING = 0.35
_SHORTENING = 8.0
_MOST_ALLOWANCE = 1.2
# Trials need a trajectory that can lose a step.
_FEWEST_STEPS = 4
_TRIAL_EVERY = 3
# An energy error this large marks a place from which only a short step gets away.
_WILD_ERROR = 20.0

# Entries of `StepSize.numbers`: what it learns, what it counts, and what warm-up has told it.
_LOG_STEP, _MEAN_LOG_STEP, _COUNT, _ALLOWANCE, N_DRAWS, N_WILD = range(6)
_TARGET, FIXED_STEP, FIXED_STEPS, DURATION, MOST_STEPS, FIRST_TRIAL, IS_ROUGH = range(6, 13)


class StepSize(Saved):
    """Aims at an acceptance rate, less the rejections that no smaller step would prevent.

    Those come from discontinuities, such as a cutoff's, and from noise in a calculator. Trials of a
    longer step measure the `allowance` for them. The loop over draws applies the rule.
    """

    _SAVED = ("log_step", "mean_log_step", "count", "allowance")
    _STORED_AS = {"allowance": "relief"}
    log_step = Slot(_LOG_STEP)
    mean_log_step = Slot(_MEAN_LOG_STEP)
    count = Slot(_COUNT, int)
    allowance = Slot(_ALLOWANCE)

    def __init__(self, target: float) -> None:
        self.numbers = np.zeros(IS_ROUGH + 1)
        self.numbers[_TARGET] = target
        # Warm-up grows the step from small, as α may be far off at first.
        self.log_step = math.log(0.1)
        self.mean_log_step = math.log(0.5)

    def value(self, tuning: bool) -> float:
        return math.exp(self.log_step if tuning else self.mean_log_step)

    def n_steps(self, step: float) -> int:
        return in_python(_n_steps)(self.numbers, step)


@in_place
def _n_steps(tuner: np.ndarray, step: float) -> int:
    if tuner[FIXED_STEPS]:
        return int(tuner[FIXED_STEPS])
    shortening = math.exp(-_SHORTENING * max(tuner[_ALLOWANCE] - _LOWERING, 0.0))
    return round(min(max(tuner[DURATION] * shortening / step, 2.0), tuner[MOST_STEPS]))


@in_place
def next_plan(tuner: np.ndarray) -> tuple[float, int, bool]:
    """The step and the number of steps for a draw of warm-up, and whether it is a trial."""
    step = tuner[FIXED_STEP] if tuner[FIXED_STEP] else math.exp(tuner[_LOG_STEP])
    n_steps = _n_steps(tuner, step)
    is_due = int(tuner[N_DRAWS]) % _TRIAL_EVERY == 0
    if is_due and tuner[N_DRAWS] >= tuner[FIRST_TRIAL] and n_steps >= _FEWEST_STEPS:
        return _TRIAL_STRETCH * step, round(n_steps / _TRIAL_STRETCH), True
    return step, n_steps, False


@in_place
def observe(
    tuner: np.ndarray, n_steps: int, is_trial: bool, acceptance: float, error: float
) -> None:
    aim = tuner[_TARGET] * (1 - min(tuner[_ALLOWANCE], _LOWERING))
    tuner[N_DRAWS] += 1
    if is_trial:
        change = min(0.2, 40.0 / tuner[_COUNT]) * (acceptance - _TRIAL_RATIO * aim)
        tuner[_ALLOWANCE] = min(max(tuner[_ALLOWANCE] + change, 0.0), _MOST_ALLOWANCE)
        return
    count = tuner[_COUNT] = tuner[_COUNT] + 1
    tuner[N_WILD] += error > _WILD_ERROR
    # The gain stays large while α is still changing fast.
    log_step = tuner[_LOG_STEP] + min(1.0, 20.0 / count) * (acceptance - aim)
    tuner[_LOG_STEP] = min(max(log_step, math.log(_SMALLEST)), math.log(LARGEST))
    tuner[_MEAN_LOG_STEP] += (tuner[_LOG_STEP] - tuner[_MEAN_LOG_STEP]) * min(1.0, 6.0 / count)
    if n_steps < _FEWEST_STEPS and not tuner[IS_ROUGH]:  # no trials can show the need of it
        tuner[_ALLOWANCE] = max(tuner[_ALLOWANCE] - min(0.005, 1.0 / count), 0.0)
