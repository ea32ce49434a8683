"""What the step methods on beads share: one chain's bookkeeping."""

import sys
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import StepMethodState

from pimc_sampler._checks import show
from pimc_sampler._jit.compiling import Queue, compiling
from pimc_sampler._saved import Owners, Saved, State, with_owners
from pimc_sampler.catalogue import FEATURES
from pimc_sampler.diagnostics.base import FLAGS, Feature, Setup
from pimc_sampler.diagnostics.block import Block, Draw
from pimc_sampler.estimators.energies import check_energy_estimators
from pimc_sampler.graphs.data import DataWatch
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.refusals import require_compatible
from pimc_sampler.ring.variables import BeadsRV, is_drawn_by, ring_of, rings_in
from pimc_sampler.sampler import baoab, loop, start, workspace
from pimc_sampler.sampler.chain import Chain, Plan, States
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.protocol import OneVariableStep, Point, StepDescription
from pimc_sampler.sampler.schemes import Scheme
from pimc_sampler.sampler.target import ModelTarget
from pimc_sampler.sampler.warmup import takes_stages
from pimc_sampler.springs import Springs
from pimc_sampler.steps.lookahead import Lookahead, raise_interrupt_behind
from pimc_sampler.steps.progress import RingProgress
from pimc_sampler.steps.statistics import Ledger, Made, Statistics

# An unadjusted run has blown up once its energy rises by this many kT per coordinate.
_BLOWN_UP = 1e4


class UnstableStepError(ValueError):
    """An unadjusted dynamics blew up. It needs a smaller `step_size`."""


@dataclass(kw_only=True)
class RingStepState(StepMethodState):
    tune: bool
    _progress: dict[str, np.ndarray] | None


class _Record(Saved):
    _SAVED: ClassVar[tuple[str, ...]] = ("divergences", "ceiling")
    divergences = 0
    ceiling = np.inf
    n_draws = 0
    # The values of the model's other variables, for which the force is known.
    others = np.zeros(0)


class _ExactRecord(_Record):
    _SAVED = (*_Record._SAVED, "others", "n_draws")
    _STORED_AS = {"n_draws": "n_watched"}


def _overrides(feature: Feature, hook: str) -> bool:
    return getattr(type(feature), hook) is not getattr(Feature, hook)


class RingStep(Lookahead, RingProgress, OneVariableStep):
    """Unadjusted BAOAB on one ring. A subclass checks its arguments and names its scheme."""

    _kind = BeadsRV
    _if_none = (
        "no ring. Add a RingPolymer, or name a ring written by hand, as in vars=[x], beta=2.0."
    )
    _state_class = RingStepState
    _metropolis = False
    _restored: bool
    # Only `PMMLangevin` has these.
    _warmup: Any = None
    _new_warmup: Any = None

    @cached_property
    def _ring(self) -> Ring | None:
        """None for a ring written by hand."""
        return ring_of(self._variable) if is_drawn_by(self._variable, BeadsRV) else None

    @property
    def description(self) -> StepDescription:
        springs = self._springs
        options = {"beta": springs.beta, "mass": springs.mass, **self._settings}
        is_ours = (
            getattr(self.step, "__func__", None) is RingStep.step
        )  # else each draw must pass it
        several = self._several if self._makes_blocks and is_ours else None
        return StepDescription(options, self._model, springs, self._costly, several)

    @property
    def _costly(self) -> bool:
        """Whether a gradient of the model calls on costly forces, be they another ring's."""
        return any(ring.forces.costly for ring in rings_in(self._model))

    def _compile(self, springs: Springs, scheme: Scheme, **settings: Any) -> None:
        """`settings` are the checked arguments, by which a checkpoint knows its step."""
        model = self._model
        variable = self._variable
        ring = self._ring
        if ring is not None:
            require_compatible(variable.name, *ring.traits, type(self).__name__)
        check_energy_estimators(model, variable)
        self._springs = springs
        self._scheme = scheme
        self._settings = settings
        self._name = self.vars[0].name
        with compiling() as queue:
            queue.add(loop.make_draws if self._metropolis else baoab.make_draws)
            splits = takes_stages(springs, settings)
            self._target = ModelTarget(model, self.vars[0], springs, self._metropolis, splits)
            self._add_features(queue)
        self._chain = Chain(springs, scheme, self._target)
        self._has_calculator = ring is not None and ring.forces.costly
        self._flags = variable.name + FLAGS
        blanks: dict[str, Any] = {self._flags: np.int8(0)} if self._metropolis else {}
        for feature in self._features:
            blanks |= feature.blanks
        self._ledger = Ledger(model, variable, ring, self._tuned(), blanks, self._metropolis)
        self._accept_stat = self._ledger.acceptance
        self._steps_stat = self._ledger.gradients
        self._declare(self._ledger.kinds)
        # Each call of a function in Python may be precious, and other variables move in between.
        self._makes_blocks = self._target.native and len(model.value_vars) == 1
        self._makes_blocks &= not (self._target.has_surrogate or self._before)
        self._data = DataWatch([*model.basic_RVs, *model.potentials, *model.deterministics])

        # What a draw that rests reports: the last one that moved, or blanks after a resume.
        self._idle_stats = dict.fromkeys(self.stats_dtypes[0], 0) | self._ledger.blanks
        self.begin_chain(np.random.default_rng())
        if ring is not None and ring.initval is not None and not self._target.other_names:
            self._follow({}, afresh=True)
            self._check_start(np.broadcast_to(ring.initval, springs.shape))
        for feature in self._features:
            feature.check_start()

    def _add_features(self, queue: Queue) -> None:
        model = self._model
        q = self._variable
        target = self._target
        exact = self._metropolis
        self._outputs = AuxiliaryOutputs(model, q, target)
        setup = Setup(model, q, self._ring, target, self._outputs, self._settings, self._new_warmup)
        self._features = setup.features
        for kind in FEATURES:
            if (exact or kind.serves_unadjusted) and kind.suits(setup):
                self._features.append(kind(setup))
                queue.add(*self._features[-1].kernels)
        if self._outputs.is_used:
            queue.add(workspace.call_on_states)
        self._outputs.compile()
        # A draw is so short that a call which does nothing would show.
        self._before = [feature for feature in self._features if feature.acts_before]
        self._after, self._moving, self._presenting = (
            [x for x in self._features if any(_overrides(x, hook) for hook in hooks)]
            for hooks in (["after", "after_block"], ["compiled_move"], ["model_beads"])
        )

    def begin_chain(self, rng: np.random.Generator, n_draws: int | None = None) -> None:
        self.rng = rng
        self.tune = True
        self._n_wanted = n_draws or 0
        self._progress = None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if self.tune and self._rests():
            return point, [Statistics(self._idle_stats)]
        try:
            stats = self._next(point)
        except SystemError as error:
            raise_interrupt_behind(error)
            raise
        point = {**point, self._name: self._last}
        if self._has_calculator and self._ring:
            stats["energy"] = self._ring.send_along(stats["energy"], point, self._name)
        if self.tune:
            self._idle_stats = stats | {self._steps_stat: 0}
        return point, [stats]

    def _catch_up(self, point: Point) -> bool:
        beads = point[self._name]
        was_restored = self._restored
        if self._last is None:
            self._begin(point)
            self._restored = False
            return True
        others = self._record.others
        has_changed = self._follow(point, afresh=was_restored)
        if was_restored and np.array_equal(others, self._record.others):
            self._chain.refresh()  # a chain that was never stopped would not count this
        self._restored = False
        if beads is self._last or np.array_equal(beads, self._last):
            return has_changed or was_restored
        if self._presenting:
            raise ValueError(
                f"Something else moved {self._name!r}, whose permutation PMMLangevin "
                "keeps. Give identical particles to this step alone."
            )
        self._chain.move_to(beads)
        return True

    def _longest_block(self) -> int:
        if any(x.wants_single_draws(self.tune) for x in self._features):
            return 1
        return self._warmup.longest_block if self.tune and self._metropolis else sys.maxsize

    def _make(self, point: Point, count: int, tuning: bool) -> Made:
        record = self._record
        plan = self._plan(tuning)
        first = Draw(self._chain, self.rng, self._warmup, tuning, record.n_draws, plan, {})
        for feature in self._before:
            feature.before(first)
        states = self._advance(first, count)
        block = Block(first, states, self._ledger.blanks, point, self._outputs)
        if self._metropolis:
            block.constants[self._flags] = reduce(or_, [x.flags for x in self._features])
        block.take(first, 0)
        for feature in self._after:
            feature.after_block(block)
        block.constants |= self._tuned()
        record.divergences = self._ledger.enter(block, record.divergences)
        record.n_draws += block.size
        if block.size == 1:
            return Made(self._beads()[None], block.columns, block.constants)
        beads = block.grid(workspace.BEADS).reshape(-1, *self._springs.shape)
        return Made(beads.copy(), block.columns, block.constants)

    def _last_failure(self) -> str:
        return self._ring.forces.failures()[1] if self._ring else ""

    def _beads(self) -> np.ndarray:
        """Those of the model, where the chain stands."""
        beads = self._chain.beads.copy()
        for feature in self._presenting:
            beads = feature.model_beads(beads)
        return beads

    def _rests(self) -> bool:
        return False

    def _follow(self, point: Point, afresh: bool) -> bool:
        """Take up any change in the model's other variables or data. Returns whether there was."""
        if has_changed := self._target.follow(point, afresh):
            self._chain.follow_target()
            values = map(point.get, self._target.other_names)
            self._record.others = np.concatenate([[], *values], axis=None)
            for feature in self._features:
                feature.follow_target()
        if point:
            self._outputs.follow(point, afresh)
        return has_changed

    def _begin(self, point: Point) -> None:
        for feature in self._features:
            feature.reset()
        self._follow(point, afresh=True)
        self._chain.seed(self.rng)
        self._check_start(point[self._name])
        self._prepare()
        self._record.ceiling = self._chain.evaluate().energy + _BLOWN_UP * self._chain.beads.size

    def _check_start(self, beads: np.ndarray) -> None:
        self._chain.move_to(beads)
        logp = self._chain.evaluate().logp
        if not np.isfinite(logp) and (reason := self._last_failure()):
            raise ValueError(
                f"The calculator for {self._name!r} fails at its start ({reason}). Check its "
                "settings and its own log, or give atoms a structure for which it converges."
            )
        if not np.isfinite(logp):
            raise ValueError(
                f"The energy of {self._name!r} is {-logp} at its start, whose first bead is "
                f"{show(beads[0])}. Give the ring an initval where the potential is finite."
            )

    def _prepare(self) -> None:
        """Get ready for a chain's first draw."""
        if self.tune:
            start.scatter(self._chain, self.rng)
        if self._dynamics_step() >= self._scheme.stability_limit:
            raise self._instability()

    def _dynamics_step(self) -> float:
        return self._settings["step_size"]

    def _stability_limit(self) -> float:
        return self._scheme.stability_limit

    def _plan(self, tuning: bool) -> Plan:
        return Plan(self._dynamics_step(), self._settings["n_steps"], 1)

    def _advance(self, first: Draw, count: int) -> States:
        """Run the trajectories of at most so many draws."""
        states = self._chain.draws(first.plan, count)
        highest = states.log.max(axis=0)
        if highest[workspace.STATUS] or not highest[workspace.ENERGY] < self._record.ceiling:
            raise self._instability()
        return states

    def _instability(self) -> UnstableStepError:
        step_size = self._settings["step_size"]
        limit = self._stability_limit()
        theory = f" The springs alone need step_size < {limit:.4g}." if limit < np.inf else ""
        if reason := self._last_failure():
            theory += f" Its calculator failed ({reason})."
        return UnstableStepError(
            f"{type(self).__name__} blows up with step_size={step_size:g}.{theory} Use a smaller "
            "step_size, or PMMLangevin(), which finds its own."
        )

    def _adopt_tuning(self) -> None:
        """Warm-up's settings have changed."""

    def _tuned(self) -> dict[str, float]:
        """Settings that warm-up may change, to be recorded with each draw."""
        return {}

    def _owners(self) -> Owners:
        tuned = {"warmup": self._warmup} if self._metropolis else {}
        features = {feature.name: feature for feature in self._features}
        return Owners({"chain": self._chain, "step": self._record} | tuned | features)

    def _save(self) -> State:
        return self._owners().save()

    def _go_back_to(self, saved: State) -> None:
        self._owners().restore(saved)
        self._adopt_tuning()

    @property
    def _progress(self) -> State | None:
        """How far the chain has come, for `sampling_state`. None before its first draw."""
        self._take_back()
        return None if self._last is None else self._save()

    @_progress.setter
    def _progress(self, saved: State | None) -> None:
        self._forget_block()
        self._record = _ExactRecord() if self._metropolis else _Record()
        self._restored = True
        if saved is not None:
            late = {x.name: x for x in self._features if x.can_join_late}
            for feature in late.values():
                feature.reset()
            saved = Owners(late).save() | with_owners(saved, keys := list(self._save()))
            # A kernel that changes what a saved array means must give it another name.
            if other := saved.keys() ^ keys:
                raise ValueError(f"This state is another kernel's: it differs in {sorted(other)}.")
            RingStep._go_back_to(self, saved)
        self._last = None if saved is None else self._beads()

    def __getstate__(self) -> dict[str, Any]:
        # The chain holds addresses, and views that pickling would part from their array.
        progress = self._progress
        state = {name: value for name, value in vars(self).items() if name != "_chain"}
        return state | {"_progress": progress}

    def __setstate__(self, state: dict[str, Any]) -> None:
        progress = state.pop("_progress")
        self.__dict__.update(state)
        self._chain = Chain(self._springs, self._scheme, self._target)
        self._progress = progress
