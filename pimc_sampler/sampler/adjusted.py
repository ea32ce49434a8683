"""The exact transitions: moves, and then trajectories that a Metropolis test judges."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pimc_sampler._saved import Saved, State
from pimc_sampler.sampler import energies, loop, start
from pimc_sampler.sampler.chain import Chain, Outcome, Snapshot
from pimc_sampler.sampler.compiled_moves import NO_MOVE, CompiledMove
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.moves import ChainMove, SurrogateDraws
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.transition import Leg, Sampled, Transition

# The share of a calculator's trajectories that are short, and their share of the usual step.
_SHORT_SHARE = 0.125
_SHORT_LENGTH = 0.3


class Adjusted(Transition):
    """The default. Warm-up tunes it, and the compiled loop makes its draws in blocks."""

    kernels: tuple[Any, ...] = (loop.make_draws, energies.evaluate)

    def __init__(self, setup: Setup, moves: Sequence[ChainMove]) -> None:
        self._setup = setup
        self.warmup = setup.new_warmup()
        self._is_smooth = setup.is_smooth
        super().__init__(setup, self.warmup.scheme(), moves)
        self.settings = self.warmup.summary()
        self._surrogate_draws = SurrogateDraws()

    def use(self, surrogate_draws: SurrogateDraws) -> None:
        self._surrogate_draws = surrogate_draws
        self.blanks |= surrogate_draws.blanks

    def parts(self) -> dict[str, Saved]:
        draws = self._surrogate_draws
        return super().parts() | {"warmup": self.warmup, draws.name: draws}

    def reset(self) -> None:
        super().reset()
        self._surrogate_draws.reset()

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._adopt_tuning()

    def take_back(self, saved: State) -> None:
        n_calls = self.warmup.n_calls  # those that rested were handed out all the same
        self.restore(saved)
        self.warmup.n_calls = n_calls

    def _adopt_tuning(self) -> None:
        self.chain.use(self.warmup.scheme())
        self.settings = self.warmup.summary()

    def begin(self, origin: start.Start) -> None:
        self.warmup = self._setup.new_warmup()
        geometry = self.warmup.geometry
        if origin.tuning:
            start.scatter(self.chain, origin.rng)
        if self._arrive(origin) and self._setup.plan.has_many_atoms:
            start.reheat(self.chain, origin.rng, geometry)
        if not self._surrogate_draws.open_ring(self.chain, self.warmup, origin):
            start.open_ring(self.chain, origin, geometry)
            if not (self._is_smooth or geometry.unbound):
                self.warmup.expect_discontinuities()
        self._adopt_tuning()
        self.chain.refresh()
        for move in self.moves:
            move.begin(self.chain, self.warmup, origin)

    def _arrive(self, origin: start.Start) -> bool:
        """Bring the ring near a well, and return whether its last move was downhill."""
        return start.arrive(self.chain, origin, self.warmup.geometry, self._setup.plan.saves_calls)

    def end_warmup(self) -> Geometry:
        self._plan = self.warmup.final_plan()
        for move in self.moves:
            move.end_warmup()
        return self.warmup.geometry

    def rests(self) -> bool:
        return (self._surrogate_draws if self._surrogate_draws.is_active else self.warmup).rests()

    def longest_block(self, tuning: bool) -> float:
        if not all(move.is_compiled or move.is_resting for move in self.moves):
            return 1
        return self.warmup.longest_block if tuning else np.inf

    def _draws(self, count: int, rng: np.random.Generator, tuning: bool) -> Sampled:
        stats: dict[str, Any] = {}
        compiled = NO_MOVE
        for move in self.moves:
            if move.is_compiled:
                compiled = move.for_the_loop(tuning)
            else:
                stats |= move.make(self.chain, rng, tuning)
        self.warmup.sees_motion = not (tuning and any(move.hides_motion for move in self.moves))
        outcome, own = self._surrogate_draws.draw(self.chain, self.warmup, rng, tuning)
        if outcome is None:
            sampled = (self._tune if tuning else self._sample)(count, compiled, rng)
        else:
            sampled = Sampled(self.chain.as_draw(outcome), is_nested=True)
            sampled.draws.log["step_size"] = self.warmup.final_plan().step_size
            self.settings = self.warmup.summary()
        if tuning and self.warmup.window_start == self.warmup.n_draws:
            self.settings = self.warmup.summary()
        for move in self.moves:
            move.review()
        sampled.stats |= stats | own
        return sampled

    def _tune(self, count: int, move: CompiledMove, rng: np.random.Generator) -> Sampled:
        return Sampled(self.warmup.draws(self.chain, count, move))

    def _sample(self, count: int, move: CompiledMove, rng: np.random.Generator) -> Sampled:
        plan = self._plan
        return Sampled(self.chain.draws(plan, count, move), plan.n_steps * plan.n_trajectories)

    def _open_leg(self, step_size: float, share: float = 1.0) -> Leg | None:
        """Note where the next trajectory starts, if it runs on a calculator."""
        if not self._calculator:
            return None
        chain = self.chain
        target = self._setup.target
        chain.refresh()
        force = chain.force.copy()
        turn = step_size * self.warmup.slowest
        return Leg(chain.modes.copy(), force, chain.rest_logp, target.keep_calls(), share, turn)


class WithShortTrajectories(Adjusted):
    """This adds short trajectories, along which a calculator's work can be held to its energy."""

    def _sample(self, count: int, move: CompiledMove, rng: np.random.Generator) -> Sampled:
        target = self._setup.target
        plan = self._plan
        share = 1.0
        if target.is_continuous and rng.random() < _SHORT_SHARE:
            share = _SHORT_LENGTH
            plan = plan._replace(step_size=share * plan.step_size)
        leg = self._open_leg(plan.step_size, share)
        draws = self.chain.draws(plan, count, move)
        draws.log["step_size"] = self._plan.step_size
        return Sampled(draws, plan.n_steps * plan.n_trajectories, leg)


class DrawByDraw(Adjusted):
    """For many atoms, whose energies are averaged over all of a draw's trajectories."""

    makes_blocks = False

    def _sample(self, count: int, move: CompiledMove, rng: np.random.Generator) -> Sampled:
        step_size, n_steps, n_trajectories = self._plan
        leg = self._open_leg(step_size)
        trajectories = [partial(self.chain.advance, step_size, n_steps)] * n_trajectories
        motion: list[Snapshot] = []
        outcome = run_each(self.chain, trajectories, motion)
        draws = self.chain.as_draw(outcome)
        draws.log["step_size"] = step_size
        return Sampled(draws, n_steps * n_trajectories, leg, motion)


def run_each(
    chain: Chain, trajectories: Iterable[Callable[[], Outcome]], motion: list[Snapshot]
) -> Outcome:
    """Run a draw's trajectories, add a sample to `motion` after each, and give their outcome."""
    outcomes = []
    for trajectory in trajectories:
        outcomes.append(trajectory())
        motion.append(chain.snapshot())
    return outcomes[-1]._replace(
        status=max(one.status for one in outcomes),
        gradients=sum(one.gradients for one in outcomes),
        acceptance=sum(one.acceptance for one in outcomes) / len(outcomes),
    )
