"""Warm-up's choice of the contraction, the steps and the lengths, from errors and counts alone."""

import math

import numpy as np
from scipy.special import erfc

from pimc_sampler._saved import Saved
from pimc_sampler.methods.multiple_time_steps.integrator import Trajectory, TrajectoryResult

# Steps are in units where the fastest modes have a frequency near 1. An inner step is unstable at
# 2.6, and kicks at intervals of π, which is half an outer step, resonate.
_SHORTEST = 0.01
_LONGEST_INNER = 1.5
_LONGEST_OUTER = 4.0
_MOST_INNER = 8
# The steps' errors may cause the rejections that the user allows. These are their shares of that.
_INNER_SHARE = 0.5
_OUTER_SHARE = 0.85
# Trials at half the step measure the `baseline`: the rejections that come from the contraction,
# from cutoffs and from noise. The outer step's share is of the trajectories that those leave.
_TRIAL_EVERY = 3
# A higher baseline brings more beads and shorter trajectories.
_HIGHEST_BASELINE = 0.45
_MOST_CAUTION = 5.0
# The contraction's error does not grow with the length, so more beads are tried first.
_CAUTION_OF_BEADS = 1.5
# A contracted ring can lie where no bead does, as the centroids of a molecule that turns do. It is
# never used again once so many trials in a row have been all but sure of rejection.
_FAILURES = 5
_HOPELESS = 0.8
# Cheap forces are used if they leave less than this share of the squared force.
_WORTHWHILE = 0.5
# A fluid's trajectory lasts between these times, the first of which outlasts the memory of an
# atom's velocity. A solid's lasts half as long.
_DURATIONS = (20.0, 48.0)
_MOST_STEPS = 24
# On a whole ring they are shorter, since each renews the internal modes, and a draw has several.
# A rejection then does more harm, so the outer step gets a smaller share of them.
_WHOLE_STEPS = 2
_WHOLE_REPEATS = 3
_WHOLE_SHARE = 0.35
# The centroid's friction: in a fluid on a contracted ring and on a whole one, and in a solid.
# Little of it helps atoms to diffuse, and more helps them to change their energy.
_CONTRACTED_FRICTION = 0.025
_WHOLE_FRICTION = 0.07
_SOLID_FRICTION = 0.15
# A short trajectory turns the internal modes by a right angle, which renews the kinetic energy.
# Together they get about this share of the forces that the long one does.
_SHORT_DURATION = 1.5
_SHORT_SHARE = 0.3
# Trajectories on true forces alone free a ring from a place that the others misjudge.
_PLAIN_STEPS = 2
_PLAIN_SHARE = 0.08
_PLAIN_MARGIN = 0.8


def _rejection(error: float) -> float:
    """Turn an energy error into a chance of rejection, less noisy than 1 - min(1, exp(-error))."""
    return math.tanh(abs(error) / 2) if math.isfinite(error) else 1.0


class SplitTuning(Saved):
    """`missed` is the squared force on each mode, in thermal units, that a contraction would miss.

    Its rows are without the cheap forces, and with them. The sum over the modes that are left out
    is about the variance that this adds to the energy error.
    """

    _OF_STEPS = ("log_outer", "log_inner", "baseline")
    _SAVED = ("count", *_OF_STEPS, "caution", "missed", "is_fluid", "failures")

    def __init__(self, n_beads: int, target_accept: float, may_contract: bool) -> None:
        self._n_beads = n_beads
        self._allowed = 1 - target_accept
        # For each number of beads: the hopeless trials on it since the last that was not.
        self.failures = np.full(n_beads + 1, 0 if may_contract else _FAILURES)
        self.count = 0
        self.log_outer = 0.0
        self.log_inner = 0.0
        self.baseline = 0.0
        self.caution = 0.0
        self.is_fluid = False
        self.missed = np.zeros((2, 0))

    def begin(self, plain_step: float) -> None:
        """Start both steps from a plain step that is known to work, after `note_forces`."""
        # The outer step's error goes as its square, and as the force that is left to it.
        self.log_inner = math.log(max(2 * plain_step, _SHORTEST))
        self.log_outer = self.log_inner - self.uses_cheap * math.log(max(self.share_left, 0.1)) / 2

    def note_forces(self, true: np.ndarray, cheap: np.ndarray | None, afresh: bool) -> None:
        """Average the forces on the modes, times their mobility, from scratch if `afresh`."""
        used_cheap = self.missed.size > 0 and self.uses_cheap
        without = np.sum(true**2, axis=1)
        left = without if cheap is None else np.sum((true - cheap) ** 2, axis=1)
        missed = np.array([without, np.fmin(left, 4 * without)])
        self.missed = missed if afresh else self.missed + (missed - self.missed) / 8
        if used_cheap and not self.uses_cheap:
            self.log_outer = min(self.log_outer, self.log_inner)

    @property
    def share_left(self) -> float:
        """The share of the true force that the cheap forces fail to explain."""
        without, left = self.missed.sum(axis=1)
        return math.sqrt(left / without) if without else 1.0

    @property
    def uses_cheap(self) -> bool:
        return self.share_left**2 < _WORTHWHILE

    def _contraction(self) -> tuple[int, int]:
        """The beads and the steps that go furthest for each true force."""
        n_beads = self._n_beads
        boldness = math.exp(-self.caution)
        counts = np.append(np.flatnonzero(self.failures[1:-1:2] < _FAILURES) * 2 + 1, n_beads)
        missed = np.append(np.cumsum(self.missed[int(self.uses_cheap), ::-1])[::-1], 0.0)
        # The contracted forces should cost at least two thirds of what the test does.
        steps = np.clip(n_beads / (3 * counts), *np.divide(_DURATIONS, math.exp(self.log_outer)))
        steps = np.minimum(steps, _MOST_STEPS) / (1 if self.is_fluid else 2)
        steps[-1] = _WHOLE_STEPS
        steps *= min(math.exp(_CAUTION_OF_BEADS) * boldness, 1.0)
        steps = np.maximum(np.round(steps), 1).astype(int)
        pairs = zip(steps, counts, strict=True)
        costs = [Trajectory(1.0, n, count, 0, 0.0).cost(n_beads) for n, count in pairs]
        # A rejection turns the atoms back, so the acceptance counts twice.
        acceptance = erfc(np.sqrt(missed[counts] / boldness / 8))
        merit = np.where(acceptance > 1 - _HIGHEST_BASELINE, acceptance**2 * steps / costs, 0.0)
        return int(counts[best := np.argmax(merit)]), int(steps[best])

    def _inner_steps(self, step: float) -> int:
        wanted = math.ceil(step / (2 * math.exp(self.log_inner)) - 0.1)
        return min(max(wanted, 1), _MOST_INNER) * self.uses_cheap

    def long(self) -> Trajectory:
        count, n_steps = self._contraction()
        step = math.exp(self.log_outer)
        friction = _CONTRACTED_FRICTION if count < self._n_beads else _WHOLE_FRICTION
        memory = math.exp(-(friction if self.is_fluid else _SOLID_FRICTION) * step * n_steps)
        return Trajectory(step, n_steps, count, self._inner_steps(step), memory)

    def short(self, long: Trajectory) -> tuple[Trajectory, float]:
        """Give the short trajectory that follows a long one, and their mean number in a draw."""
        # After a contracted one, these move the internal modes alone.
        if long.n_contracted == self._n_beads:
            return long, _WHOLE_REPEATS - 1
        n_steps = min(math.ceil(_SHORT_DURATION / long.step), long.n_steps)
        step = min(_SHORT_DURATION / n_steps, long.step)
        short = Trajectory(step, n_steps, long.n_contracted, self._inner_steps(step))
        count = _SHORT_SHARE * long.cost(self._n_beads) / short.cost(self._n_beads)
        # A cheap long one renews those modes by itself, unless it is often rejected.
        return short, int(count + 0.1) or min(self.baseline / _HIGHEST_BASELINE, 1.0) ** 2

    def plain(self, long: Trajectory) -> tuple[Trajectory, float]:
        """Give a trajectory on true forces alone, and the share of the draws that have it."""
        is_split = long.n_inner > 0 or long.n_contracted < self._n_beads
        step = min(long.step, math.exp(self.log_inner)) if long.n_inner else long.step
        plain = Trajectory(_PLAIN_MARGIN * step, _PLAIN_STEPS, self._n_beads, 0, 1.0)
        return plain, is_split * _PLAIN_SHARE * long.cost(self._n_beads) / plain.cost(self._n_beads)

    @property
    def _is_trial(self) -> bool:
        return not self.count % _TRIAL_EVERY

    def next(self) -> Trajectory:
        """The trajectory of a draw of warm-up, which `observe` must then see."""
        long = self.long()
        if not self._is_trial:
            return long
        step = long.step / 2
        return long._replace(step=step, n_steps=2 * long.n_steps, n_inner=self._inner_steps(step))

    def observe(self, plan: Trajectory, result: TrajectoryResult) -> None:
        """Robbins and Monro's rule, for each source of error apart."""
        error = result.outcome.energy_error
        gain = min(0.5, 20 / (self.count + 1))
        # One that was given up does not tell which step was at fault.
        rest = 1.0 if result.outcome.status else _rejection(error - result.inner_error)
        if plan.n_inner:  # its error grows as the square of the step
            stretch = math.exp(self.log_inner) / (plan.step / (2 * plan.n_inner))
            miss = _INNER_SHARE * self._allowed - _rejection(result.inner_error * stretch**2)
            self.log_inner = _within(self.log_inner + gain * miss, _SHORTEST, _LONGEST_INNER)
        if self._is_trial:
            self.baseline += max(gain / 2.5, 1 / (self.count + 1)) * (rest - self.baseline)
            self.caution += gain * (rest - _HIGHEST_BASELINE)
            self.caution = min(max(self.caution, 0.0), _MOST_CAUTION)
            count = plan.n_contracted
            self.failures[count] = (self.failures[count] + 1) * (rest > _HOPELESS)
        else:
            share = _WHOLE_SHARE if plan.n_contracted == self._n_beads else _OUTER_SHARE
            baseline = min(self.baseline, 1.3 * _HIGHEST_BASELINE)
            aim = baseline + share * self._allowed * (1 - baseline)
            shortest = _SHORTEST
            longest = _LONGEST_OUTER
            if plan.n_inner:  # true forces alone would do with about the inner step
                inner = math.exp(self.log_inner)
                shortest = inner / 2
                longest = min(longest, 2 * _MOST_INNER * inner)
            self.log_outer = _within(self.log_outer + gain * (aim - rest), shortest, longest)
        self.count += 1


def _within(log_step: float, shortest: float, longest: float) -> float:
    return min(max(log_step, math.log(shortest)), math.log(longest))
