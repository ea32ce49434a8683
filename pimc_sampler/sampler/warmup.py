"""Warm-up of the exact kernel, and the plan of a draw.

The step size follows the acceptance rate at every draw, and the geometry is fitted at the end of
each window. The schedule does not depend on the length of warm-up, which a step is not always told.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pimc_sampler._saved import Saved, Slot, State
from pimc_sampler.ring.plan import Plan
from pimc_sampler.sampler import start
from pimc_sampler.sampler.chain import Chain, Outcome
from pimc_sampler.sampler.compiled_moves import NO_MOVE, CompiledMove
from pimc_sampler.sampler.geometry import Geometry, within_wells
from pimc_sampler.sampler.loop import Tuner
from pimc_sampler.sampler.schemes import Scheme
from pimc_sampler.sampler.state import Draws, DrawSettings
from pimc_sampler.sampler.step_size import LARGEST, StepSize
from pimc_sampler.springs import Springs

# A trajectory turns the fastest modes by about this angle, and the slowest by at least that.
_DURATION = 1.1
_SLOW_DURATION = 0.25
_DURATION_UNBOUND = 1.2
_MOST_STEPS = 64
_MOST_STEPS_UNBOUND = 24
_STEPS_FOR_MANY = 12
_TRAJECTORIES_WITH_NODES = 10
# At discontinuities, rejections grow with the distance gone, whatever the step. So few steps
# and a lower aim keep the step from shrinking in vain.
_STEPS_IF_ROUGH = 6
_ALLOWANCE_IF_ROUGH = 0.25
_MOST_TRAJECTORIES = 12
# With wild energy errors this often, some trajectories get a short step.
_WILD_SHARE = 0.01
_LONGEST_WINDOW = 400
_MOST_VALUES = 500_000
# Draws before this may still be falling towards the well, and say nothing of slow motions.
_ARRIVED = 60
# Until then, α falls by at most this factor in a window.
_EARLY_FALL = 300.0
# Two windows agree on α if its logarithm differs by less. The right step then differs by a fifth.
_SAME_ALPHA = 0.4
# Once two windows agree, only one warm-up draw in so many moves.
_RESTING_EVERY = 5
_SMALLEST_SETTLED_STEP = 0.3


class Fixed(NamedTuple):
    """The settings that the user has fixed. Any that is None is left to warm-up."""

    step_size: float | None
    n_steps: int | None
    alpha: np.ndarray | None
    friction: float | None
    target_accept: float


class Warmup(Saved):
    _OF_WINDOW = ("n_calls", "n_draws", "window_start", "window", "energies")
    _SAVED = (*_OF_WINDOW, "slowest", "settled", "n_wild", "cautious", "wells", "rough")
    n_draws = Slot("_rule")
    n_wild = Slot("_rule")
    window_start = Slot("_rule")

    def __init__(
        self, springs: Springs, fixed: Fixed, period: np.ndarray | None, plan: Plan, signed: bool
    ) -> None:
        self._fixed = fixed
        self._plan = plan
        self._width = springs.mass.size
        self._signed = signed
        # Whether the centroid's spread is the work of the dynamics alone.
        self.sees_motion = True
        self.geometry = Geometry(springs, period, fixed.alpha, plan.has_many_coordinates)
        self.step = StepSize(fixed.target_accept)
        self._rule = self.step.rule
        self.n_calls = 0
        self.slowest = 1.0
        self.settled = False
        self.cautious = False
        self.rough = False
        self._open_window()

    def expect_discontinuities(self) -> None:
        """Tune for jumps, or for any other change in energy that the forces do not foresee."""
        self.rough = True
        self.step.allowance = _ALLOWANCE_IF_ROUGH

    def scheme(self) -> Scheme:
        return self.geometry.scheme(self._fixed.friction, self.cautious)

    def summary(self) -> dict[str, float]:
        """The settings that are recorded with each draw."""
        return {
            "alpha": float(np.exp(np.log(self.geometry.alpha).mean())),
            "friction": self._fixed.friction or float(self.geometry.centroid_friction.min()),
        }

    def final_plan(self) -> DrawSettings:
        step = self._fixed.step_size or self.step.value(tuning=False)
        self._brief()
        n_steps = self.step.n_steps(step)
        if self._fixed.n_steps or self._plan.saves_calls:
            return DrawSettings(step, n_steps, 1)
        if self._signed and self.cautious:  # the weight has nodes, and seldom crosses them
            return DrawSettings(step, n_steps, _TRAJECTORIES_WITH_NODES)
        # Many atoms relax slowly, and their energies are averaged within a draw.
        count = max(2, _STEPS_FOR_MANY // n_steps) if self._plan.has_many_atoms else 2
        if self.rough:
            count = max(count, min(round(2 * self._duration / step / n_steps), _MOST_TRAJECTORIES))
        return DrawSettings(step, n_steps, count)

    def rests(self) -> bool:
        """Whether this draw of warm-up is to stay where it is. Call it once for each."""
        self.n_calls += 1
        return self.settled and self.n_calls % _RESTING_EVERY > 0

    def _brief(self) -> None:
        """Tell the step size's rule what it needs to plan a trajectory."""
        fixed = self._fixed
        duration = self._duration
        most = _STEPS_IF_ROUGH if self.rough else _MOST_STEPS
        # Atoms that diffuse have no slowest motion to wait for.
        if self.geometry.unbound and not self.rough:
            duration = _DURATION_UNBOUND
            most = _MOST_STEPS_UNBOUND
        has_no_trials = fixed.step_size or fixed.n_steps or self.rough
        self._rule["fixed_step"] = fixed.step_size or 0
        self._rule["fixed_steps"] = fixed.n_steps or 0
        self._rule["duration"] = duration
        self._rule["most_steps"] = most
        self._rule["first_trial"] = math.inf if has_no_trials else _ARRIVED
        self._rule["is_rough"] = self.rough
        self._is_briefed = True

    @property
    def _duration(self) -> float:
        duration = max(_DURATION, _SLOW_DURATION / self.slowest)
        # After half a period, the squares of fast modes are as they were.
        return (duration // math.pi + 0.5) * math.pi if duration > math.pi / 2 else duration

    @property
    def longest_block(self) -> int:
        """A window's last draw is made alone, since it changes the settings."""
        return max(self.window_start + len(self.energies) - self.n_draws - 1, 1)

    def draws(self, chain: Chain, count: int = 1, move: CompiledMove = NO_MOVE) -> Draws:
        """Make draws of warm-up, and learn from them. Each has one trajectory."""
        if not self._is_briefed:
            self._brief()
        draws = chain.draws(DrawSettings(0.0, 0, 1), count, move, Tuner(self._rule, self.window))
        return self._learn(chain, draws, is_long=False)

    def run(self, chain: Chain, count: int) -> None:
        """Make `count` draws of warm-up, and discard them."""
        end = self.n_draws + count
        while self.n_draws < end:
            self.draws(chain, min(end - self.n_draws, self.longest_block))

    def follow(self, chain: Chain, trajectory: Callable[[], Outcome]) -> Draws:
        """Learn the geometry from a draw that is one long trajectory, whose steps are its own."""
        centroids = self.window[:, self.n_draws - self.window_start]
        centroids[:2] = chain.modes[0], chain.force[0]
        draws = chain.as_draw(trajectory())
        centroids[2:] = chain.modes[0], chain.force[0]
        self.n_draws += 1
        return self._learn(chain, draws, is_long=True)

    def _learn(self, chain: Chain, draws: Draws, is_long: bool) -> Draws:
        filled = self.n_draws - self.window_start
        new = slice(filled - len(draws.log), filled)
        self.energies[new] = draws.log["rest_logp"]
        self.wells[new] = draws.log["move_label"]
        if self.geometry.internal:
            self.geometry.internal.observe(draws.modes)
        if self.geometry.reference and self.window_start >= _ARRIVED:
            self.geometry.reference.observe(draws.modes, draws.force, new.start)
        if filled == len(self.energies):
            # A start on a hilltop shows only now how far it has to go.
            if not start.descend(chain, self.geometry.alpha):
                self._close_window(is_long)
            self._open_window()
            chain.use(self.scheme())
            draws.log["rest_logp"][-1] = chain.rest_logp
        return draws

    def _close_window(self, is_long: bool) -> None:
        geometry = self.geometry
        old_alpha = geometry.alpha
        old_normal = geometry.normal
        arrived = self.window_start >= _ARRIVED
        centroids, forces = self.window[2:]
        geometry.centre = centroids.mean(axis=0)
        moves, changes = self.window[2:] - self.window[:2]
        if geometry.internal:
            geometry.internal.fit(arrived)
        if is_long:
            geometry.fit_forces(forces)
        else:
            geometry.fit_curvature(moves, changes, forces if arrived else None)
        if self._plan.saves_calls:  # a sudden long step could wreck a calculation
            geometry.alpha = np.maximum(geometry.alpha, old_alpha / 4)
        if is_long and not arrived:
            return
        if not arrived:
            # A few draws in a flat-bottomed well show no curvature. A short step betrays its walls.
            fall = np.clip(_EARLY_FALL * (self.step.value(tuning=True) / LARGEST) ** 4, 1.0, None)
            geometry.alpha = np.maximum(geometry.alpha, old_alpha / fall)
            return
        if not self.sees_motion:
            geometry.variance = centroids.var(axis=0)
        else:
            geometry.fit_motion(within_wells(centroids, self.wells), forces)
        if geometry.reference:
            geometry.fit_normal_modes(self.window, self.wells)
        normal = geometry.normal
        self.slowest = 1.0 if geometry.unbound else float((normal or geometry).frequency.min())
        change = np.log(geometry.alpha / old_alpha)
        if normal and old_normal:
            change = np.log(normal.alpha / old_normal.alpha)
        has_turned = bool(normal) != bool(old_normal)
        if has_turned or change.mean() < -_SAME_ALPHA:  # the old step may be unstable, or too short
            self.step.hurry()
        self.cautious = self.n_wild > _WILD_SHARE * len(self.energies)
        early, late = np.array_split(self.energies, 2)
        self.settled = bool(
            len(self.energies) > 100
            and not self._plan.has_many_coordinates  # a larger system may hide a slow relaxation
            and self.slowest > 0.3
            and self.sees_motion
            and not has_turned
            and self.step.value(tuning=False) > _SMALLEST_SETTLED_STEP
            and np.all(abs(change) < _SAME_ALPHA)
            and abs(early.mean() - late.mean()) <= 0.6 * self.energies.std()
        )

    def _open_window(self) -> None:
        longest = min(_LONGEST_WINDOW, max(40, _MOST_VALUES // self._width))
        length = 6 if self.n_draws < _ARRIVED else min(2 * self.n_draws // 3, longest)
        # The centroid and its force before each draw's dynamics, and after.
        self.window_start = self.n_draws
        self.n_wild = 0
        self._is_briefed = False
        self.window = np.zeros((4, length, self._width))
        self.energies = np.zeros(length)
        self.wells = np.zeros(length, dtype=np.int64)

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._is_briefed = False

    def parts(self) -> dict[str, Saved]:
        return {"geometry": self.geometry, "step": self.step}
