"""Many atoms: long trajectories on cheap forces and a contracted ring. See `multistage`."""

import math
from functools import partial

import numpy as np

from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.base import Feature, Finding, Setup, Table
from pimc_sampler.diagnostics.block import Block, Draw
from pimc_sampler.methods.multistage import kernels, summary
from pimc_sampler.methods.multistage.fitted import FIRST_FIT, FittedParts
from pimc_sampler.methods.multistage.integrator import Integrator, Trajectory, on_modes
from pimc_sampler.methods.multistage.parts import CalculatorParts, GraphParts, Parts, can_contract
from pimc_sampler.methods.multistage.tuning import Tuning
from pimc_sampler.sampler.chain import Chain, Outcome
from pimc_sampler.sampler.warmup import Warmup, takes_stages
from pimc_sampler.sampler.workspace import STEP_SIZE

# Varying the step keeps a trajectory from resonating with a mode.
_JITTER = 0.15
# Atoms count as fluid if in eight times the time they go this much further, in squared distance.
# That ratio is 1 for a solid, and 8 for free diffusion.
_FLUID = 1.6
_LAGS = (4, 32)


class Splitting(Feature):
    """It takes over from the plain chain early in warm-up, once that has left its start."""

    name = "splitting"
    can_join_late = True
    _SAVED = ("is_active", "unbilled", "anchor", "travel")

    def __init__(self, setup: Setup) -> None:
        self._parts = _parts_of(setup)
        self._target = setup.target
        self._options = setup.options
        self._springs = setup.target.springs
        self.kernels = (kernels.kick_and_turn, kernels.to_beads, kernels.pull_back)
        self.kernels += self._parts.kernels
        self._statistic = setup.q.name + summary.SPLITTING
        self.blanks = {self._statistic: np.zeros(len(summary.Record._fields))}
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        has_exchange = setup.ring is not None and setup.ring.path.parity
        return takes_stages(setup.target.springs, setup.options) and not has_exchange

    def parts(self) -> dict[str, Parts | Tuning]:
        return {"forces": self._parts, "tuning": self._tuning}

    def reset(self) -> None:
        self._parts.reset()
        self._tuning = Tuning(
            self._springs.n_beads, self._options["target_accept"], self._parts.may_contract
        )
        # `unbilled` counts the beads that do not yet add up to a gradient of the whole ring.
        self.is_active = False
        self.unbilled = 0
        self.anchor = np.zeros(0)
        self.travel = 0.0

    def follow_target(self) -> None:
        self._parts.follow(self._target.other_values)

    def end_warmup(self, warmup: Warmup) -> None:
        self._parts.freeze()

    def before(self, draw: Draw) -> None:
        if draw.tuning and not draw.warmup.rough:
            self._learn(draw)
        if not self.is_active:
            return
        self._beads = 0
        self._long = self._tuning.long()
        plans = [self._tuning.next()] if draw.tuning else self._plans(draw)
        draw.trajectories = [partial(self._run, draw, plan) for plan in plans]
        draw.leaps = plans[0].n_inner > 0 or plans[0].n_contracted < self._springs.n_beads
        draw.plan = draw.plan._replace(step_size=plans[0].step / 2)

    def _plans(self, draw: Draw) -> list[Trajectory]:
        plain, share = self._tuning.plain(long := self._long)
        if friction := self._options["friction"]:
            long = long._replace(memory=math.exp(-friction * long.duration))
        short, count = self._tuning.short(long)
        n_plain = int(draw.rng.random() < share)
        n_short = int(count + draw.rng.random())
        return [plain] * n_plain + [long] + [short] * n_short

    def _learn(self, draw: Draw) -> None:
        chain = draw.chain
        parts = self._parts
        number = draw.warmup.n_draws
        draw.gradients += chain.refresh()
        is_new = parts.learn(chain, number)
        if number < FIRST_FIT:
            return
        is_new |= not self.is_active
        cheap = None
        mobility = chain.scheme.mobility
        with np.errstate(all="ignore"):
            if parts.has_cheap:
                cheap = mobility * on_modes(parts.cheap, chain.modes, len(chain.modes))[1]
            self._tuning.note_forces(mobility * chain.force, cheap, afresh=is_new)
        if not self.is_active:
            self.is_active = True
            self._tuning.begin(draw.warmup.step.value(tuning=True))
        self._watch_travel(chain)

    def _watch_travel(self, chain: Chain) -> None:
        short, long = _LAGS
        count = self._tuning.count
        centroids = chain.modes[0].reshape(self._springs.bead_shape)
        if self.anchor.size and count % long in (short, 0):
            moves = centroids - self.anchor
            travel = float(np.mean((moves - moves.mean(axis=0)) ** 2))
            if count % long:
                self.travel = travel
            else:
                self._tuning.is_fluid = travel > _FLUID * self.travel
        if not count % long:
            self.anchor = centroids.copy()

    def _run(self, draw: Draw, plan: Trajectory) -> Outcome:
        jittered = plan._replace(step=plan.step * (1 + _JITTER * draw.rng.uniform(-1, 1)))
        result = Integrator(draw.chain, jittered, self._parts.cheap, self._parts.true).run(draw.rng)
        if draw.tuning:
            self._tuning.observe(plan, result)
        self._beads += result.beads
        draw.on_the_way += result.on_the_way
        gradients, self.unbilled = divmod(self.unbilled + result.beads, self._springs.n_beads)
        return result.outcome._replace(gradients=gradients)

    def after_block(self, block: Block) -> None:
        if self.is_active:
            long = self._long
            forces = self._beads / self._springs.n_beads
            chosen = self._parts.kind, self._tuning.share_left, *long[:4]
            plain_step = self._tuning.plain(long)[0].step
            block.constants[self._statistic] = np.array(summary.Record(*chosen, plain_step, forces))
            block.log[STEP_SIZE] = [long.step / 2]

    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        return summary.remarks(trace)

    @classmethod
    def table(cls, trace: Trace) -> Table | None:
        return summary.table(trace)


def _parts_of(setup: Setup) -> Parts:
    model = setup.model
    q = setup.q
    ring = setup.ring
    if ring is not None and ring.forces.costly:
        kind = FittedParts if ring.forces.potential.may_fit else CalculatorParts
        return kind(q.name, ring, can_contract(model, q, ring))
    if ring is None or not can_contract(model, q, ring):
        return Parts()
    with model:
        has_sums = ring.forces.has_sums()
    return GraphParts(model, q, ring) if has_sums and setup.target.native else Parts()
