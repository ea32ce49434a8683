"""The default for many atoms: long trajectories on cheap forces and a contracted ring."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pimc_sampler._saved import Saved
from pimc_sampler.methods.multiple_time_steps import kernels, settling, summary
from pimc_sampler.methods.multiple_time_steps.force_split import ForceSplit
from pimc_sampler.methods.multiple_time_steps.integrator import Integrator, Trajectory
from pimc_sampler.methods.multiple_time_steps.parts import (
    BiasPart,
    CalculatorParts,
    GraphParts,
    Parts,
    can_contract,
)
from pimc_sampler.methods.surrogates.model import Kind
from pimc_sampler.ring.variables import bias_of
from pimc_sampler.sampler.adjusted import DrawByDraw, run_each
from pimc_sampler.sampler.chain import Outcome, Snapshot
from pimc_sampler.sampler.compiled_moves import CompiledMove
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.moves import ChainMove
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.transition import Sampled

# Varying the step keeps a trajectory from resonating with a mode.
_JITTER = 0.15
# Where cutoffs or noise cause more rejections, the plain chain shortens its step in vain.
_MOST_BASELINE = 0.2


class MultipleTimeSteps(DrawByDraw):
    """A transition by multiple time steps, or the plain chain's until the forces are split."""

    kernels = (*DrawByDraw.kernels, kernels.kick_and_turn, kernels.to_beads, kernels.pull_back)

    def __init__(self, setup: Setup, moves: Sequence[ChainMove]) -> None:
        super().__init__(setup, moves)
        self.split = ForceSplit(setup.springs, _parts_of(setup), setup.options["target_accept"])
        self._statistic = setup.q.name + summary.FORCE_SPLIT
        self.blanks[self._statistic] = np.zeros(len(summary.SplitRecord._fields))

    def parts(self) -> dict[str, Saved]:
        return super().parts() | {"force_split": self.split}

    def later_kernels(self) -> list[Any]:
        return [*super().later_kernels(), *self.split.forces.kernels]

    def reset(self) -> None:
        super().reset()
        self.split.reset()

    def follow_target(self) -> None:
        super().follow_target()
        self.split.forces.follow(self._setup.target.other_values)

    def _arrive(self, origin: Start) -> bool:
        has_descended = super()._arrive(origin)
        setup = self._setup
        ring = setup.ring
        parts = self.split.forces
        is_a_point = not np.ptp(self.chain.beads, axis=0).any()
        if not (origin.tuning and is_a_point and ring and settling.suits(ring, parts)):
            return has_descended
        bead = self.chain.beads[0].copy()
        values = setup.target.other_values
        liquid = settling.ClassicalLiquid(setup.q.name, ring, parts, bead, values)
        springs = ring.springs
        liquid.settle(springs.beta * springs.mass.ravel() * self.warmup.geometry.alpha, origin.rng)
        self.split.unbilled += liquid.n_forces
        origin.moved.update(liquid.values)
        setup.target.follow(liquid.values, afresh=True)
        self.follow_target()
        self.chain.move_to(liquid.bead)
        return super()._arrive(origin)

    def end_warmup(self) -> Geometry:
        self.split.forces.freeze()
        return super().end_warmup()

    def _tune(self, count: int, move: CompiledMove, rng: np.random.Generator) -> Sampled:
        warmup = self.warmup
        if warmup.geometry.normal and warmup.n_draws == warmup.window_start:
            self.split.is_active &= self._beats_matrix_alpha()
        if not warmup.rough and (self.split.is_active or not warmup.geometry.normal):
            self.split.learn(self.chain, warmup)
        if not self.split.is_active:
            return super()._tune(count, move, rng)
        long = self._open_draw(friction := self._setup.options["friction"])
        trajectory = partial(self._run, self.split.tuning.next().damped(friction), rng, None)
        return self._described(Sampled(self.warmup.follow(self.chain, trajectory)), long)

    def _beats_matrix_alpha(self) -> bool:
        """Tell whether the split saves more than the plain chain gains from its matrix α."""
        reference = self.warmup.geometry.reference
        if not self.split.is_active or reference is None:
            return False
        long = self.split.tuning.long()
        is_contracted = long.n_contracted < self.chain.springs.n_beads
        if long.n_inner:
            return True
        if is_contracted:  # a trajectory must last long enough for the softest mode to move
            return long.duration**2 > reference.coupling
        return self.split.tuning.baseline > _MOST_BASELINE

    def _sample(self, count: int, move: CompiledMove, rng: np.random.Generator) -> Sampled:
        if not self.split.is_active:
            return super()._sample(count, move, rng)
        plans = self.split.plans(rng, self._setup.options["friction"])
        # Otherwise the first true forces on the whole ring come only at a trajectory's end.
        is_plain = not plans[0].n_inner and plans[0].n_contracted == self.chain.springs.n_beads
        leg = self._open_leg(plans[0].step / 2) if is_plain else None
        long = self._open_draw(self._setup.options["friction"])
        motion: list[Snapshot] = []
        outcome = run_each(self.chain, [partial(self._run, x, rng, motion) for x in plans], motion)
        return self._described(Sampled(self.chain.as_draw(outcome), None, leg, motion), long)

    def _open_draw(self, friction: float | None) -> Trajectory:
        """Begin a draw, and return its long trajectory as that is tuned so far."""
        self._n_beads_calculated = 0
        return self.split.tuning.long().damped(friction)

    def _run(
        self, plan: Trajectory, rng: np.random.Generator, motion: list[Snapshot] | None
    ) -> Outcome:
        """Run one trajectory, and add to the `motion`. In warm-up, tune the steps instead."""
        split = self.split
        n_beads = self.chain.springs.n_beads
        gradients = self.chain.n_gradients
        jittered = plan._replace(step=plan.step * (1 + _JITTER * rng.uniform(-1, 1)))
        result = Integrator(self.chain, jittered, split.forces.cheap, split.forces.true).run(rng)
        if motion is None:
            split.tuning.observe(plan, result)
        else:
            motion += result.on_the_way
        self._n_beads_calculated += n_beads * (self.chain.n_gradients - gradients) + result.beads
        contracted, split.unbilled = divmod(split.unbilled + result.beads, n_beads)
        return result.outcome._replace(gradients=contracted)

    def _described(self, sampled: Sampled, long: Trajectory) -> Sampled:
        tuning = self.split.tuning
        record = summary.SplitRecord(
            kind=summary.STORED_KINDS.index(self.split.forces.kind),
            share_left=tuning.share_left,
            step=long.step,
            n_steps=long.n_steps,
            n_contracted=long.n_contracted,
            n_inner=long.n_inner,
            plain_step=tuning.plain(long)[0].step,
            forces=self._n_beads_calculated / self.chain.springs.n_beads,
        )
        sampled.stats[self._statistic] = np.array(record)
        sampled.stats["friction"] = self._setup.options["friction"] or long.friction
        sampled.draws.log["step_size"] = long.step / 2
        return sampled


def _parts_of(setup: Setup) -> Parts:
    parts = _parts_of_potential(setup)
    with setup.model:
        is_split = parts.may_contract or parts.kind != Kind.NONE
        if setup.ring and is_split and (bias := bias_of(setup.q)):
            parts.bias = BiasPart(setup.model, bias)
    return parts


def _parts_of_potential(setup: Setup) -> Parts:
    model = setup.model
    ring = setup.ring
    if ring is not None and ring.forces.is_external:
        return CalculatorParts(setup, ring, can_contract(model, setup.q, ring))
    if ring is None or not can_contract(model, setup.q, ring):
        return Parts()
    with model:
        has_sums = ring.forces.has_sums()
    return GraphParts(model, setup.q, ring) if has_sums and setup.target.native else Parts()
