"""Warm-up of the exact kernel, and the plan of a draw.

The step size follows the acceptance rate at every draw, and the geometry is fitted at the end of
each window. The schedule does not depend on the length of warm-up, which a step is not always told.
"""

import math
from typing import NamedTuple

import numpy as np

from pimc_sampler.dynamics import start
from pimc_sampler.dynamics.chain import Chain, Outcome
from pimc_sampler.dynamics.geometry import MANY, Geometry
from pimc_sampler.dynamics.saved import Saved
from pimc_sampler.dynamics.schemes import Scheme
from pimc_sampler.dynamics.step_size import LARGEST, TRIAL_STRETCH, StepSize
from pimc_sampler.springs import Springs

# A trajectory turns the fastest modes by about this angle, and the slowest by at least that.
_DURATION, _SLOW_DURATION = 1.1, 0.25
_DURATION_UNBOUND = 1.2
_MOST_STEPS, _MOST_STEPS_UNBOUND = 64, 24
_STEPS_FOR_MANY, _TRAJECTORIES_WITH_NODES = 12, 10
# Trials of a longer step need a trajectory that can lose a step.
_FEWEST_STEPS, _TRIAL_EVERY = 4, 3
# At discontinuities, rejections grow with the distance gone, whatever the step. So few steps
# and a lower aim keep the step from shrinking in vain.
_STEPS_IF_ROUGH, _ALLOWANCE_IF_ROUGH, _MOST_TRAJECTORIES = 6, 0.25, 12
# Energy errors this large, this often, mark places from which only a short step gets away.
_WILD_ERROR, _WILD_SHARE = 20.0, 0.01
_LONGEST_WINDOW, _MOST_VALUES = 400, 500_000
# Draws before this may still be falling towards the well, and say nothing of slow motions.
_ARRIVED = 60
# Until then, α falls by at most this factor in a window.
_EARLY_FALL = 300.0
# Once two windows agree, only one warm-up draw in so many moves.
_RESTING_EVERY = 5
_SMALLEST_SETTLED_STEP = 0.3


class Fixed(NamedTuple):
    """What the user has fixed. None is left to warm-up."""

    step_size: float | None
    n_steps: int | None
    alpha: np.ndarray | None
    friction: float | None
    target_accept: float


class Plan(NamedTuple):
    step_size: float
    n_steps: int
    n_trajectories: int


def has_many_atoms(springs: Springs) -> bool:
    return len(springs.bead_shape) == 2 and springs.mass.size > MANY


class Warmup(Saved):
    _SAVED = (
        "n_calls", "n_draws", "window_start", "window", "energies", "slowest", "settled",
        "n_wild", "cautious", "wells", "rough",
    )  # fmt: skip
    _STORED_AS = {"rough": "jumpy"}

    def __init__(
        self, springs: Springs, fixed: Fixed, period: np.ndarray | None, costly: bool, signed: bool,
        with_replicas: bool = False,
    ) -> None:  # fmt: skip
        self._fixed, self._costly, self._width = fixed, costly, springs.mass.size
        self._signed, self._with_replicas = signed, with_replicas
        self._many = has_many_atoms(springs)
        self.geometry = Geometry(springs, period, fixed.alpha)
        self.step = StepSize(fixed.target_accept)
        self.n_calls = self.n_draws = 0
        self.slowest, self.settled, self.cautious = 1.0, False, False
        self.rough = False
        self._open_window()

    def expect_discontinuities(self) -> None:
        """Or any other change in energy that the forces do not foresee."""
        self.rough, self.step.allowance = True, _ALLOWANCE_IF_ROUGH

    def scheme(self) -> Scheme:
        return self.geometry.scheme(self._fixed.friction, self.cautious)

    def final_plan(self) -> Plan:
        step = self._fixed.step_size or self.step.value(tuning=False)
        n_steps = self._n_steps(step)
        if self._fixed.n_steps or self._costly:
            return Plan(step, n_steps, 1)
        if self._signed and self.cautious:  # the weight has nodes, and seldom crosses them
            return Plan(step, n_steps, _TRAJECTORIES_WITH_NODES)
        # Many atoms relax slowly, and their energies are averaged within a draw.
        count = max(2, _STEPS_FOR_MANY // n_steps) if self._many else 2
        if self.rough:
            count = max(count, min(round(2 * self._duration / step / n_steps), _MOST_TRAJECTORIES))
        return Plan(step, n_steps, count)

    def rests(self) -> bool:
        """Whether this draw of warm-up is to stay where it is. Call it once for each."""
        self.n_calls += 1
        return self.settled and self.n_calls % _RESTING_EVERY > 0

    def _next_plan(self) -> Plan:
        """For a draw of warm-up, which learns as much from one trajectory as from several."""
        step = self._fixed.step_size or self.step.value(tuning=True)
        n_steps = self._n_steps(step)
        if self._is_trial(n_steps):
            return Plan(TRIAL_STRETCH * step, round(n_steps / TRIAL_STRETCH), 1)
        return Plan(step, n_steps, 1)

    def _n_steps(self, step: float) -> int:
        if self._fixed.n_steps:
            return self._fixed.n_steps
        # Atoms that diffuse have no slowest motion to wait for.
        if self.geometry.unbound and not self.rough:
            return min(
                _MOST_STEPS_UNBOUND, max(2, round(_DURATION_UNBOUND * self.step.shortening / step))
            )
        most = _STEPS_IF_ROUGH if self.rough else _MOST_STEPS
        return min(most, max(2, round(self._duration * self.step.shortening / step)))

    @property
    def _duration(self) -> float:
        duration = max(_DURATION, _SLOW_DURATION / self.slowest)
        # After half a period, the squares of fast modes are as they were.
        return (duration // math.pi + 0.5) * math.pi if duration > math.pi / 2 else duration

    def _is_trial(self, n_steps: int) -> bool:
        free = not (self._fixed.step_size or self._fixed.n_steps or self.rough)
        due = self.n_draws >= _ARRIVED and self.n_draws % _TRIAL_EVERY == 0
        return free and due and n_steps >= _FEWEST_STEPS

    def draw(self, chain: Chain, well: int = 0) -> tuple[float, Outcome]:
        """Make a draw of warm-up and learn from it. Returns its step size too.

        `well` is the one that a jump last took the chain to.
        """
        plan, filled = self._next_plan(), self.n_draws - self.window_start
        refreshed = chain.refresh()
        self.window[0, filled], self.window[1, filled] = chain.modes[0], chain.force[0]
        outcome = chain.advance(*plan)
        self.window[2, filled], self.window[3, filled] = chain.modes[0], chain.force[0]
        self.energies[filled], self.wells[filled] = chain.rest_logp, well
        self._observe(plan, outcome)
        self.n_draws += 1
        if filled + 1 == len(self.energies):
            # A start on a hilltop shows only now how far it has to go.
            if not start.descend(chain, self.geometry.alpha):
                self._close_window()
            self._open_window()
            chain.use(self.scheme())
        if refreshed:
            outcome = outcome._replace(gradients=outcome.gradients + refreshed)
        return plan.step_size, outcome

    def _observe(self, plan: Plan, outcome: Outcome) -> None:
        if plan.step_size > (self._fixed.step_size or self.step.value(tuning=True)):
            self.step.observe_trial(outcome.acceptance)
        else:
            self.step.observe(outcome.acceptance)
            self.n_wild += outcome.energy_error > _WILD_ERROR
            if plan.n_steps < _FEWEST_STEPS and not self.rough:
                self.step.reduce_allowance()

    def _close_window(self) -> None:
        geometry, old_alpha = self.geometry, self.geometry.alpha
        arrived, (centroids, forces) = self.window_start >= _ARRIVED, self.window[2:]
        geometry.centre = centroids.mean(axis=0)
        moves, changes = self.window[2:] - self.window[:2]
        geometry.fit_curvature(moves, changes, forces if arrived else None)
        if self._costly:  # a sudden long step could wreck a calculation
            geometry.alpha = np.maximum(geometry.alpha, old_alpha / 4)
        if not arrived:
            # A few draws on a flat floor show no curvature. A short step betrays its walls.
            fall = np.clip(_EARLY_FALL * (self.step.value(tuning=True) / LARGEST) ** 4, 1.0, None)
            geometry.alpha = np.maximum(geometry.alpha, old_alpha / fall)
            return
        if self._with_replicas:  # their swaps hide how far the dynamics goes by itself
            geometry.variance = centroids.var(axis=0)
        else:
            for well in np.unique(self.wells):
                centroids[self.wells == well] -= centroids[self.wells == well].mean(axis=0)
            geometry.fit_motion(centroids, forces)
        self.slowest = 1.0 if geometry.unbound else float(geometry.frequency.min())
        self.cautious = self.n_wild > _WILD_SHARE * len(self.energies)
        early, late = np.array_split(self.energies, 2)
        self.settled = bool(
            len(self.energies) > 100
            and self._width <= MANY  # a larger system may hide a slow relaxation
            and self.slowest > 0.3
            and not self._with_replicas
            and self.step.value(tuning=False) > _SMALLEST_SETTLED_STEP
            and np.all(abs(np.log(geometry.alpha / old_alpha)) < 0.4)
            and abs(early.mean() - late.mean()) <= 0.6 * self.energies.std()
        )

    def _open_window(self) -> None:
        longest = min(_LONGEST_WINDOW, max(40, _MOST_VALUES // self._width))
        length = 6 if self.n_draws < _ARRIVED else min(2 * self.n_draws // 3, longest)
        # The centroid and its force before each draw's dynamics, and after.
        self.window_start, self.n_wild = self.n_draws, 0
        self.window, self.energies = np.zeros((4, length, self._width)), np.zeros(length)
        self.wells = np.zeros(length, dtype=np.int64)

    def parts(self) -> dict[str, Saved]:
        return {"geometry": self.geometry, "step": self.step}
