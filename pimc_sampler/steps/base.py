"""This is PyMC's side of a chain. A transition makes its draws, and recorders add statistics."""

from collections.abc import Iterator
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any, ClassVar

import numpy as np

from pimc_sampler import _calls, _checks, _migrations, _names
from pimc_sampler._saved import Owners, Saved, State
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import FLAGS
from pimc_sampler.graphs.data import DataWatch
from pimc_sampler.methods.surrogate_transitions.transitions import SurrogateTransitions
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.records import record_labelled
from pimc_sampler.ring.variables import BeadsRV, is_drawn_by, require_sound, ring_of, rings_in
from pimc_sampler.sampler import protocol
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.state import Draws
from pimc_sampler.sampler.statistics import DrawBatch, Statistics
from pimc_sampler.springs import Springs
from pimc_sampler.steps.assembly import Assembled
from pimc_sampler.steps.lookahead import Lookahead, raise_interrupt_behind
from pimc_sampler.steps.progress import RingProgress
from pimc_sampler.steps.statistics import StepStatistics

# An unadjusted run has blown up once its energy rises by this many kT per coordinate.
_BLOWN_UP = 1e4


class _Tally(Saved):
    _SAVED: ClassVar[tuple[str, ...]] = ("divergences", "ceiling")
    divergences = 0
    ceiling = np.inf
    n_draws = 0
    # The values of the model's other variables, for which the force is known.
    others = np.zeros(0)


class _ExactTally(_Tally):
    _SAVED = (*_Tally._SAVED, "others", "n_draws")


class RingStep(Lookahead, RingProgress, protocol.OneVariableStep):
    """A subclass checks its arguments, and picks a transition."""

    _kind = BeadsRV
    _if_none = "no ring. Add a RingPolymer, or name one written by hand, as in vars=[x], beta=2.0."
    _state_class = protocol.RingStepState
    _metropolis = False
    _restored: bool
    _has_ended_warmup: bool

    @cached_property
    def _ring(self) -> Ring | None:
        """The ring's description, or None for a ring written by hand."""
        return ring_of(self._variable) if is_drawn_by(self._variable, BeadsRV) else None

    @property
    def description(self) -> protocol.StepDescription:
        springs = self._setup.springs
        options = {"beta": springs.beta, "mass": springs.mass, **self._settings}
        # If something has replaced `step`, each draw must pass through that.
        is_ours = getattr(self.step, "__func__", None) is RingStep.step
        several = self._several if self._makes_blocks and is_ours else None
        runs = self._setup.find(SurrogateTransitions)
        learn = partial(self._learn, runs) if runs and runs.learner else None
        has_calculator = any(ring.forces.is_external for ring in rings_in(self._model))
        return protocol.StepDescription(
            options, self._model, springs, has_calculator, several, learn
        )

    def _learn(
        self, runs: SurrogateTransitions, point: protocol.Point, earlier: State | None
    ) -> Iterator[State]:
        self._follow(point, afresh=True)
        return runs.learn(point[self._name][0], earlier)

    def _assemble(self, springs: Springs) -> Assembled:
        raise NotImplementedError

    def _compile(self, springs: Springs, **settings: Any) -> None:
        """`settings` are the checked arguments, by which a checkpoint knows its step."""
        model = self._model
        ring = self._ring
        if ring is not None:
            ring.require_compatible(self._variable.name, type(self).__name__)
            require_sound(model, self._variable)
        self._settings = settings
        self._name = self.vars[0].name
        self._setup, self._transition, self._recorders = self._assemble(springs)
        # A calculator counts its own.
        self._calls_a_gradient = 0 if self._setup.has_calculator else springs.n_beads
        # Other variables would move between the draws.
        self._makes_blocks = self._transition.makes_blocks and len(model.value_vars) == 1
        self._data = DataWatch([*model.basic_RVs, *model.potentials, *model.deterministics])
        self._declare_statistics()

        self.begin_chain(np.random.default_rng())
        if ring is not None and ring.initval is not None and not self._setup.target.other_names:
            self._follow({}, afresh=True)
            self._check_start(np.broadcast_to(ring.initval, springs.shape))
        for recorder in self._recorders:
            recorder.check_start()
        if ring and self._metropolis and self._name + _names.PLAN not in model.root.named_vars:
            with model.root:
                record_labelled(self._name + _names.PLAN, ring.plan._fields, self._setup.plan)

    def _declare_statistics(self) -> None:
        self._flags = self._variable.name + FLAGS
        blanks: dict[str, Any] = {self._flags: np.int8(0)} if self._metropolis else {}
        blanks |= self._transition.blanks
        for recorder in self._recorders:
            blanks |= recorder.blanks
        self._step_statistics = StepStatistics(self._setup, self._tuned(), blanks, self._metropolis)
        self._accept_stat = self._step_statistics.acceptance
        self._steps_stat = self._step_statistics.gradients
        self._declare(self._step_statistics.kinds)
        # What a draw that rests reports: the last one that moved, or blanks after a resume.
        self._idle_stats = dict.fromkeys(self.stats_dtypes[0], 0) | self._step_statistics.blanks

    def _tuned(self) -> dict[str, float]:
        """Settings that are recorded with each draw."""
        return self._transition.settings

    def begin_chain(self, rng: np.random.Generator, n_draws: int | None = None) -> None:
        self.rng = rng
        self.tune = True
        self._n_wanted = n_draws or 0
        self._progress = None

    def step(self, point: protocol.Point) -> tuple[protocol.Point, list[dict[str, Any]]]:
        if self.tune and self._last is not None and self._transition.rests():
            return point, [Statistics(self._idle_stats)]
        if self._last is None:
            point = dict(point)  # a chain's start may change it
        try:
            stats = self._next(point)
        except SystemError as error:
            raise_interrupt_behind(error)
            raise
        _calls.spend(self._calls_a_gradient * stats[self._steps_stat])
        point = {**point, self._name: self._last}
        if self._ring and self._ring.forces.is_external:
            stats["energy"] = self._ring.send_along(stats["energy"], point, self._name)
        if self.tune:
            self._idle_stats = stats | {self._steps_stat: 0}
        return point, [stats]

    def _pay_for(self, most: int) -> int:
        gradients = self._made.columns[self._steps_stat][self._n_used : self._n_used + most]
        totals = self._calls_a_gradient * np.cumsum(gradients)
        count = max(int(np.searchsorted(totals, _calls.left(), "right")), 1)
        _calls.spend(totals[count - 1])
        return count

    def _make(self, point: protocol.Point, count: int, tuning: bool) -> DrawBatch:
        if self._metropolis and not (tuning or self._has_ended_warmup):
            geometry = self._transition.end_warmup()
            for recorder in self._recorders:
                recorder.end_warmup(geometry)
        self._has_ended_warmup = not tuning

        sampled = self._transition.draws(count, self.rng, tuning)
        self._require_stable(sampled.draws)

        tally = self._tally
        constants = self._step_statistics.blanks | self._tuned() | sampled.stats
        if self._metropolis:
            constants[self._flags] = reduce(or_, [x.flags for x in self._recorders], 0)
        probe = self._transition.chain.probe()
        block = Block(sampled, tally.n_draws, tuning, point, probe, self._setup.outputs, constants)
        for recorder in self._recorders:
            recorder.record(block)
        tally.divergences = self._step_statistics.enter(block, tally.divergences)
        tally.n_draws += block.size
        beads = self._transition.model_beads()[None] if block.size == 1 else block.beads.copy()
        return DrawBatch(beads, block.columns, block.constants)

    def _require_stable(self, draws: Draws) -> None:
        """Raise if they have blown up, which those of an exact chain cannot."""

    def _longest_block(self) -> float:
        if any(x.wants_single_draws(self.tune) for x in self._recorders):
            return 1
        return self._transition.longest_block(self.tune)

    def _catch_up(self, point: protocol.Point) -> bool:
        was_restored = self._restored
        self._restored = False
        if self._last is None:
            self._begin(point)
            return True
        if was_restored:
            self._resume(point)
        has_changed = was_restored or self._follow(point, afresh=False)
        beads = point[self._name]
        if beads is self._last or np.array_equal(beads, self._last):
            return has_changed
        self._transition.move_to(beads)
        return True

    def _resume(self, point: protocol.Point) -> None:
        """Keep the stored forces if they still hold, since new ones could be rounded otherwise."""
        chain = self._transition.chain
        stored = self._transition.save()
        stored_logp = chain.rest_logp
        others = self._tally.others
        self._follow(point, afresh=True)
        if not np.array_equal(others, self._tally.others):
            return
        if self._setup.target.can_change:
            chain.refresh()  # here, since a chain that was never stopped would not count it
        if np.isclose(stored_logp, chain.rest_logp, rtol=1e-12, atol=1e-12):
            self._transition.restore(stored)

    def _follow(self, point: protocol.Point, afresh: bool) -> bool:
        """Take up any change in the model's other variables or data. Returns whether there was."""
        target = self._setup.target
        if has_changed := target.follow(point, afresh):
            self._transition.follow_target()
            others = map(point.get, target.other_names)
            self._tally.others = np.concatenate([[], *others], axis=None)
        if point:
            self._setup.outputs.follow(point, afresh)
        return has_changed

    def _begin(self, point: protocol.Point) -> None:
        transition = self._transition
        chain = transition.chain
        for part in (transition, *self._recorders):
            part.reset()
        self._follow(point, afresh=True)
        chain.seed(self.rng)
        self._check_start(point[self._name])
        origin = Start(chain.beads[0].copy(), chain.rest_logp, self.tune, self.rng, [], {})
        transition.begin(origin)
        if origin.moved:
            point |= origin.moved
            self._follow(point, afresh=True)
        self._tally.ceiling = chain.logp_and_energy()[1] + _BLOWN_UP * chain.beads.size
        for recorder in self._recorders:
            (probe := chain.probe()).stand_at(chain.as_draw(), 0)
            recorder.begin(origin, probe)

    def _check_start(self, beads: np.ndarray) -> None:
        self._transition.chain.move_to(beads)
        logp, _ = self._transition.chain.logp_and_energy()
        if not np.isfinite(logp) and (reason := self._last_failure()):
            raise ValueError(
                f"The calculator for {self._name!r} fails at its start ({reason}). Check its "
                "settings and its own log, or give atoms a structure for which it converges."
            )
        if not np.isfinite(logp):
            raise ValueError(
                f"The energy of {self._name!r} is {-logp} at its start, whose first bead is "
                f"{_checks.show(beads[0])}. Give the ring an initval where the potential is finite."
            )

    def _last_failure(self) -> str:
        return self._ring.forces.failures()[1] if self._ring else ""

    def _owners(self) -> Owners:
        return Owners({"step": self._tally} | {x.name: x for x in self._recorders})

    def _save(self) -> State:
        return self._transition.save() | self._owners().save()

    def _go_back_to(self, saved: State) -> None:
        self._transition.take_back(saved)
        self._owners().restore(saved)
        self._has_ended_warmup = False

    @property
    def _progress(self) -> State | None:
        """The chain's state, for `sampling_state`. It is None before the first draw."""
        self._take_back()
        return None if self._last is None else self._save()

    @_progress.setter
    def _progress(self, saved: State | None) -> None:
        self._forget_block()
        self._tally = _ExactTally() if self._metropolis else _Tally()
        self._restored = True
        self._has_ended_warmup = False
        if saved is not None:
            saved = self._completed(saved)
            self._transition.restore(saved)
            self._owners().restore(saved)
        self._last = None if saved is None else self._transition.model_beads()

    def _completed(self, stored: State) -> State:
        """A state that an earlier release may have stored, with the parts that have come since."""
        parts = {**self._transition.parts(), **self._owners().parts()}
        late = {name: part for name, part in parts.items() if name in _migrations.LATER_PARTS}
        for part in late.values():
            part.reset()
        keys = list(self._save())
        saved = Owners(late).save() | _migrations.blank_references(keys)
        saved |= _migrations.renamed(stored, keys)
        saved |= _migrations.spline_training_set(stored, self._ring and self._ring.path.free)
        # A transition that changes what a saved array means must give it another name.
        if other := saved.keys() ^ keys:
            raise ValueError(f"This state is another transition's: it differs in {sorted(other)}.")
        return saved

    def __getstate__(self) -> dict[str, Any]:
        progress = self._progress
        return vars(self) | {"_progress": progress}

    def __setstate__(self, state: dict[str, Any]) -> None:
        progress = state.pop("_progress")
        self.__dict__.update(state)
        self._progress = progress
