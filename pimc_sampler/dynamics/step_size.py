"""Warm-up of the step size, by Robbins and Monro's rule."""

import math

from pimc_sampler.dynamics.saved import Saved

# Two such steps turn a mode of unit frequency by nearly a right angle, which decorrelates its
# square too.
LARGEST = 0.68
_SMALLEST = 1e-10
# A trial covers a trajectory's usual time in steps that are this much longer.
TRIAL_STRETCH = 1.5
# On a smooth potential a trial is accepted less often than this, relative to the usual rate.
_TRIAL_RATIO = 0.82
# The allowance first lowers the aim by up to this share. Beyond that it shortens trajectories.
_LOWERING, _SHORTENING, _MOST_ALLOWANCE = 0.35, 8.0, 1.2


class StepSize(Saved):
    """Aims at an acceptance rate, less the rejections that no smaller step would prevent.

    Those come from discontinuities, such as a cutoff's, and from noise in a calculator. Trials of a
    longer step measure the `allowance` for them.
    """

    _SAVED = ("log_step", "mean_log_step", "count", "allowance")
    _STORED_AS = {"allowance": "relief"}

    def __init__(self, target: float) -> None:
        self._target = target
        # Warm-up grows the step from small, as α may be far off at first.
        self.log_step, self.mean_log_step = math.log(0.1), math.log(0.5)
        self.count, self.allowance = 0, 0.0

    def value(self, tuning: bool) -> float:
        return math.exp(self.log_step if tuning else self.mean_log_step)

    @property
    def _aim(self) -> float:
        return self._target * (1 - min(self.allowance, _LOWERING))

    @property
    def shortening(self) -> float:
        """The factor on a trajectory's duration."""
        return math.exp(-_SHORTENING * max(self.allowance - _LOWERING, 0.0))

    def observe(self, acceptance: float) -> None:
        self.count += 1
        # The gain stays large while α is still changing fast.
        change = min(1.0, 20.0 / self.count) * (acceptance - self._aim)
        self.log_step = min(max(self.log_step + change, math.log(_SMALLEST)), math.log(LARGEST))
        self.mean_log_step += (self.log_step - self.mean_log_step) * min(1.0, 6.0 / self.count)

    def reduce_allowance(self) -> None:
        """With no trials to show the need of it."""
        self.allowance = max(self.allowance - min(0.005, 1.0 / self.count), 0.0)

    def observe_trial(self, acceptance: float) -> None:
        excess = acceptance - _TRIAL_RATIO * self._aim
        change = min(0.2, 40.0 / self.count) * excess
        self.allowance = min(max(self.allowance + change, 0.0), _MOST_ALLOWANCE)
