"""Warm-up's trial of surrogate transitions, which decides on their use and their length."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

from pimc_sampler._saved import Saved, State
from pimc_sampler.methods.surrogate_transitions import summary
from pimc_sampler.methods.surrogate_transitions.chain import SurrogateChain
from pimc_sampler.methods.surrogates.learner import FIRST_FIT, Learner
from pimc_sampler.methods.surrogates.surrogate import Surrogate, SurrogateTarget
from pimc_sampler.numerics.doubling import is_doubling
from pimc_sampler.sampler.chain import Chain, Outcome
from pimc_sampler.sampler.moves import SurrogateDraws
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.warmup import Warmup
from pimc_sampler.thresholds import HOPELESS_RATIO, STUCK_TESTS

# A run takes about so many times as long as its test, so that a draw is no slower than the plain
# chain's. It has at least and at most so many steps.
_RUN_TIME = 4.0
_FEWEST_STEPS = 32
_MOST_STEPS = 4000
# A shorter run on a learnt model would leave more noise than the model's own error does.
_STEPS_IF_LEARNT = 400
# A profile's histogram is far noisier than an average. On malonaldehyde, a run this long leaves
# about twice the noise that its correction does.
_STEPS_IN_A_BIAS = 6000
# Draws on the cheap forces: before a first look at them, and to tune their chain.
_FIRST_TUNING = 30
_TUNING = 170
# Runs are kept if this share is accepted, where the action is off by 1. Beyond that, the rare ring
# that the cheap forces misjudge holds a chain for long. Otherwise runs are cut to a quarter.
_LEAST_ACCEPTANCE = 0.5
_SHORTENING = 4
_FEWEST_TESTS = 2
_MOST_TESTS = 10
# These two are by whether learning has searched the surroundings. First the true forces for each
# test that go into plain trajectories, which no wrong wall can stop.
_PLAIN_FORCES = {True: 0.1, False: 1.0}
# Then the cheap steps for each draw of warm-up. Without a search, it may have far to go.
_STEPS_A_DRAW = {True: 2, False: 24}
# Splines are tried after their third fit, and after each later one.
_FIRST_TRY = 4 * FIRST_FIT


class SurrogateTransitions(SurrogateDraws):
    """Draws by nested Monte Carlo. `run_steps` is 0 while plain trajectories make the draws."""

    name = "surrogate_transitions"
    _SAVED = ("choice", "run_steps", "verdict", "n_asked", "n_learnt", "n_stuck", "stuck_after")

    def __init__(self, setup: Setup, own: Surrogate | None, shared: Surrogate | None) -> None:
        """The `shared` one is that of multiple time steps. It is tried once `own` is dropped."""
        self._own = own
        self._shared = shared
        self._choices = choices = [x for x in (own, shared) if x]
        self._chains = [SurrogateChain(setup, forces) for forces in choices]
        self.learner = Learner(setup, own, self._chains[0].target) if own and own.model else None
        self._statistic = setup.q.name + summary.TRANSITIONS
        self.blanks = {self._statistic: np.zeros(len(summary.TransitionRecord._fields))}
        self.blanks |= self._chains[0].estimators.blanks
        self.reset()

    def parts(self) -> dict[str, Saved]:
        return {"surrogate": self._own} if self._own else {}

    def reset(self) -> None:
        if self._own:
            self._own.reset()
        self.choice = 0
        self.run_steps = 0
        self.verdict = summary.UNTRIED
        # The draws that warm-up has asked of it, and the calculations that its learning took.
        self.n_asked = 0
        self.n_learnt = 0
        # The last tests, as far as all were hopeless, and the draw at which that ended the runs.
        self.n_stuck = 0
        self.stuck_after = 0

    @property
    def _forces(self) -> Surrogate:
        return self._choices[self.choice]

    @property
    def _cheap(self) -> SurrogateChain:
        return self._chains[self.choice]

    @property
    def target(self) -> SurrogateTarget:
        return self._cheap.target

    @property
    def is_active(self) -> bool:
        return self.run_steps > 0

    def learn(self, structure: np.ndarray, earlier: State | None) -> Iterator[State]:
        """Learn the model, on top of what an `earlier` run has, and give it after each round."""
        if learner := self.learner:
            learner.build_on(earlier)
            for _ in learner.rounds(structure):
                yield learner.save()
            yield learner.save()

    def open_ring(self, chain: Chain, warmup: Warmup, origin: Start) -> bool:
        if not origin.tuning or self._own is None:
            return False
        if learner := self.learner:
            list(learner.rounds(origin.bead))
            self.n_learnt = learner.training.n_calls
            if not learner.knows(chain.beads.mean(axis=0)):
                self.verdict = summary.DROPPED
                return False
        self._try_out(chain, warmup, origin.rng)
        return self.is_active

    def rests(self) -> bool:
        self.n_asked += 1
        every = max(self.run_steps // _STEPS_A_DRAW[self._forces.is_learnt_actively], 1)
        return self.n_asked % every > 0

    def draw(
        self, chain: Chain, warmup: Warmup, rng: np.random.Generator, tuning: bool
    ) -> tuple[Outcome | None, dict[str, Any]]:
        if tuning and not self.is_active and self._has_new_fit(warmup):
            self.choice = len(self._choices) - 1
            self._try_out(chain, warmup, rng)
        if not self.is_active:
            return None, self._described(0.0, 0.0)
        step_size, n_steps, _ = warmup.final_plan()
        chain.use(warmup.scheme())
        gradients = 0
        is_searching = tuning and not self._forces.is_learnt_actively
        if is_searching or rng.random() < _PLAIN_FORCES[self._forces.is_learnt_actively] / n_steps:
            chain.seed(rng)
            gradients = chain.advance(step_size, n_steps).gradients
        run = self._cheap.run(chain, warmup, self.run_steps, rng, measured=not tuning)
        self.n_stuck = self.n_stuck + 1 if run.log_ratio < HOPELESS_RATIO else 0
        if tuning and self.n_stuck >= STUCK_TESTS:
            self.run_steps = 0
            self.verdict = summary.DROPPED
            self.stuck_after = self.n_asked
        model = self._forces.model
        stats = self._described(run.log_ratio, model.excess(chain.beads) if model else 0.0)
        if run.rows is not None:
            stats |= self._cheap.estimators.statistics(run.rows)
        return run.outcome._replace(gradients=gradients), stats

    def _has_new_fit(self, warmup: Warmup) -> bool:
        is_due = is_doubling(warmup.n_draws - 1, _FIRST_TRY)
        return self._shared is not None and self._shared.has_fit and is_due

    def _described(self, log_ratio: float, excess: float) -> dict[str, Any]:
        numbers = self.verdict, self.run_steps, self.n_learnt, self.stuck_after, log_ratio, excess
        record = summary.TransitionRecord(self._forces.kind, *numbers)
        return {self._statistic: np.array(record, float)}

    def _try_out(self, chain: Chain, warmup: Warmup, rng: np.random.Generator) -> None:
        """Find a length at which runs are accepted. If there is none, leave all as it was."""
        chain.refresh()
        saved = chain.save(), warmup.save()
        fewest = _STEPS_IF_LEARNT if self._forces.is_quick else _FEWEST_STEPS
        steps = longest = int(np.clip(_RUN_TIME * self._forces.saving, fewest, _MOST_STEPS))
        if self._forces.is_quick and warmup.geometry.travels:
            steps = longest = _STEPS_IN_A_BIAS
        # A learnt model has been judged already, and needs no first look.
        is_promising = self._forces.is_learnt_actively or (
            self._cheap.tune(chain, warmup, _FIRST_TUNING, rng)
            and self._are_accepted(chain, warmup, _FEWEST_STEPS, rng, _LEAST_ACCEPTANCE / 2)
        )
        if is_promising and self._cheap.tune(chain, warmup, _TUNING, rng):
            while steps and not self._are_accepted(chain, warmup, steps, rng, _LEAST_ACCEPTANCE):
                steps = max(steps // _SHORTENING, _FEWEST_STEPS) if steps > _FEWEST_STEPS else 0
            self.run_steps = steps
        if self.is_active:
            self.verdict = summary.KEPT if steps == longest else summary.SHORTENED
        else:
            self.verdict = summary.DROPPED
            chain.restore(saved[0])
            warmup.restore(saved[1])

    def _are_accepted(
        self, chain: Chain, warmup: Warmup, steps: int, rng: np.random.Generator, least: float
    ) -> bool:
        """Try transitions until it is clear whether their acceptance exceeds `least`."""
        rates = []
        for count in range(1, _MOST_TESTS + 1):
            log_ratio = self._cheap.run(chain, warmup, steps, rng, measured=False).log_ratio
            rates.append(2 * expit(-abs(log_ratio)))  # the acceptance's mean, with less noise
            if count >= _FEWEST_TESTS and abs(np.mean(rates) - least) > least / math.sqrt(count):
                break
        return bool(np.mean(rates) > least)
