"""Warm-up of the step size, by Robbins and Monro's rule."""

import math

from pimc_sampler._jit.decorators import in_place, in_python
from pimc_sampler._jit.signatures import Struct
from pimc_sampler._saved import Saved, Slot
from pimc_sampler.sampler.state import DrawSettings, LogEntry

# Two such steps turn a mode of unit frequency by nearly 90°, which decorrelates its square too.
LARGEST = 0.68
_SMALLEST = 1e-10
_DRAWS_AT_FULL_GAIN = 20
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


class Rule(Struct):
    # What it learns.
    log_step: float
    mean_log_step: float
    allowance: float
    # What it counts: the draws that it has learnt the step from, all draws, and wild errors.
    count: int
    n_draws: int
    n_wild: int
    is_trial: bool
    # What it has been told. A fixed number of 0 is not fixed.
    target: float
    fixed_step: float
    fixed_steps: int
    duration: float
    most_steps: float
    first_trial: float
    is_rough: bool
    window_start: int


class StepSize(Saved):
    """Aims at an acceptance rate, less the rejections that no smaller step would prevent.

    Those come from discontinuities, such as a cutoff's, and from noise in a calculator. Trials of a
    longer step measure the `allowance` for them. The loop over draws applies the rule.
    """

    _SAVED = ("log_step", "mean_log_step", "count", "allowance")
    log_step = Slot("rule")
    mean_log_step = Slot("rule")
    count = Slot("rule")
    allowance = Slot("rule")

    def __init__(self, target: float) -> None:
        self.rule = Rule.table()
        self.rule["target"] = target
        # Warm-up grows the step from small, as α may be far off at first.
        self.log_step = math.log(0.1)
        self.mean_log_step = math.log(0.5)

    def value(self, tuning: bool) -> float:
        return math.exp(self.log_step if tuning else self.mean_log_step)

    def hurry(self) -> None:
        """Learn as fast as at the start, since the step that has been learnt no longer suits."""
        self.count = min(self.count, _DRAWS_AT_FULL_GAIN)

    def n_steps(self, step: float) -> int:
        return int(in_python(_n_steps)(self.rule[0], step))


@in_place
def _n_steps(rule: Rule, step: float) -> int:
    if rule.fixed_steps:
        return rule.fixed_steps
    shortening = math.exp(-_SHORTENING * max(rule.allowance - _LOWERING, 0.0))
    return round(min(max(rule.duration * shortening / step, 2.0), rule.most_steps))


@in_place
def next_plan(rule: Rule) -> DrawSettings:
    """Give the settings for a draw of warm-up, which `observe` must then see."""
    step = rule.fixed_step if rule.fixed_step else math.exp(rule.log_step)
    n_steps = _n_steps(rule, step)
    is_due = rule.n_draws % _TRIAL_EVERY == 0 and rule.n_draws >= rule.first_trial
    rule.is_trial = is_due and n_steps >= _FEWEST_STEPS
    if rule.is_trial:
        return DrawSettings(_TRIAL_STRETCH * step, round(n_steps / _TRIAL_STRETCH), 1)
    return DrawSettings(step, n_steps, 1)


@in_place
def observe(rule: Rule, plan: DrawSettings, entry: LogEntry) -> None:
    aim = rule.target * (1 - min(rule.allowance, _LOWERING))
    rule.n_draws += 1
    if rule.is_trial:
        change = min(0.2, 40.0 / rule.count) * (entry.acceptance - _TRIAL_RATIO * aim)
        rule.allowance = min(max(rule.allowance + change, 0.0), _MOST_ALLOWANCE)
        return
    rule.count += 1
    rule.n_wild += entry.energy_error > _WILD_ERROR
    # The gain stays large while α is still changing fast.
    log_step = rule.log_step + min(1.0, _DRAWS_AT_FULL_GAIN / rule.count) * (entry.acceptance - aim)
    rule.log_step = min(max(log_step, math.log(_SMALLEST)), math.log(LARGEST))
    rule.mean_log_step += (rule.log_step - rule.mean_log_step) * min(1.0, 6.0 / rule.count)
    if plan.n_steps < _FEWEST_STEPS and not rule.is_rough:  # no trials can show the need of it
        rule.allowance = max(rule.allowance - min(0.005, 1.0 / rule.count), 0.0)
