"""A long exact run on cheap forces, and one test by the true energy.

The run keeps the cheap density, and is reversible. So to go to its end with the probability
min(1, w_end / w_start), where w is the true density over the cheap one, keeps the true density
(Hetényi, Bernacki and Berne, J. Chem. Phys. 117, 8203).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.surrogate_transitions.estimators import SurrogateEstimators
from pimc_sampler.methods.surrogates.surrogate import Surrogate, SurrogateTarget
from pimc_sampler.sampler import start
from pimc_sampler.sampler.chain import Chain, Outcome
from pimc_sampler.sampler.schemes import Scheme
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.state import FINE, NOT_FINITE, DrawSettings
from pimc_sampler.sampler.warmup import Warmup

# A run has no more stops than this, at which the estimators are evaluated.
_MOST_STOPS = 400
# A free molecule's centroid has no more friction than this, so that its torsions turn quickly.
_FRICTION = 0.15
# In a larger system, a run renews the centroids' velocities only so often, and has no more
# trajectories than this, whose rejections come in bunches. Water then diffuses twice as fast.
_RENEWALS = 10
_TRAJECTORIES = 120
_SLIDE = 0.02
# Tuning goes on if the calculation at its end fails, but only so many times.
_TRIES = 3
# It has led astray, as by breaking a bond, if the true action has risen by half as much again as
# the cheap one, and by this much more.
_ASTRAY = 10.0


class TestedRun(NamedTuple):
    outcome: Outcome
    # log (w_end / w_start).
    log_ratio: float
    # The two rows of `diagnostics.corrections`, if the run was measured.
    rows: np.ndarray | None = None


class _Stops(NamedTuple):
    """The beads, the cheap log density and the estimators at the tested one, and their means."""

    beads: np.ndarray
    rest_logp: float
    values: np.ndarray
    means: np.ndarray


class SurrogateChain:
    """A chain on the surrogate. It starts wherever the true chain stands, and remembers nothing."""

    def __init__(self, setup: Setup, forces: Surrogate) -> None:
        self._setup = setup
        self._is_large = not forces.is_learnt_actively and setup.plan.has_many_atoms
        self.target = SurrogateTarget(setup, forces)
        self.estimators = SurrogateEstimators(setup, forces, self.target)
        self._chain = Chain(setup.springs, setup.new_warmup().scheme(), self.target)

    def _join(self, true: Chain, scheme: Scheme, rng: np.random.Generator) -> bool:
        """Move to the true chain's ring, and return whether the cheap density is finite there."""
        values = self._setup.target.other_values
        self.target.follow(values, afresh=True)
        self.estimators.follow(values)
        self._chain.follow_target()
        self._chain.use(scheme)
        self._chain.seed(rng)
        true.refresh()
        return self._chain.logp_at(true.beads) > -np.inf

    def tune(self, true: Chain, warmup: Warmup, count: int, rng: np.random.Generator) -> bool:
        """Tune on the surrogate, move `true` to the end untested, and tell if that is sound."""
        if not self._join(true, warmup.scheme(), rng):
            return False
        cheap = self._chain
        before = np.array([true.rest_logp, cheap.rest_logp])
        start.unfold(cheap, rng, warmup.geometry.alpha)
        for _ in range(_TRIES):
            warmup.run(cheap, count)
            if true.logp_at(cheap.beads) > -np.inf:
                rise, cheap_rise = before - [true.rest_logp, cheap.rest_logp]
                return bool(rise - cheap_rise < abs(cheap_rise) / 2 + _ASTRAY)
        return False

    def run(
        self, true: Chain, warmup: Warmup, steps: int, rng: np.random.Generator, measured: bool
    ) -> TestedRun:
        """The test is at a stop that is picked at random, so that the run's mean stands for it."""
        cheap = self._chain
        scheme, plan = self._dynamics(warmup, steps)
        if not self._join(true, scheme, rng):  # no run could come back here
            return TestedRun(_outcome(true, FINE, -np.inf), -np.inf)
        log_weight = true.rest_logp - cheap.rest_logp
        first = self.estimators.at(cheap.as_draw(), cheap)[0] if measured else np.zeros(0)
        stops = self._stops(plan, steps, rng, measured)

        saved = true.save()
        has_run = true.logp_at(stops.beads) > -np.inf
        log_ratio = true.rest_logp - stops.rest_logp - log_weight if has_run else -np.inf
        if not (is_accepted := rng.random() < math.exp(min(log_ratio, 0.0))):
            true.restore(saved)
        outcome = _outcome(true, FINE if has_run else NOT_FINITE, log_ratio)
        if not measured:
            return TestedRun(outcome, log_ratio)
        # By Barker's rule, w_end / (w_start + w_end) times the change has a mean of zero. So the
        # second term takes from the run's mean exactly what the cheap density has added to it.
        estimate = stops.means + math.tanh(log_ratio / 2) * (stops.values - first)
        rows = np.array([estimate, stops.values if is_accepted else first])
        return TestedRun(outcome, log_ratio, rows)

    def _dynamics(self, warmup: Warmup, steps: int) -> tuple[Scheme, DrawSettings]:
        """Take warm-up's dynamics, but let free atoms keep their velocity for longer."""
        scheme = warmup.scheme()
        plan = warmup.final_plan()
        options = self._setup.options
        if not warmup.geometry.unbound or options["friction"] or options["n_steps"]:
            return scheme, plan
        friction = np.array(scheme.friction)
        friction[0] = np.minimum(friction[0], _FRICTION)
        if self._is_large:
            friction[0] = np.minimum(friction[0], _RENEWALS / (steps * plan.step_size))
            scheme = replace(scheme, slide=_SLIDE)
            plan = plan._replace(n_steps=max(plan.n_steps, steps // _TRAJECTORIES))
        return replace(scheme, friction=friction), plan

    def _stops(
        self, plan: DrawSettings, steps: int, rng: np.random.Generator, measured: bool
    ) -> _Stops:
        cheap = self._chain
        plan = plan._replace(n_trajectories=math.ceil(steps / plan.n_steps / _MOST_STOPS))
        n_stops = math.ceil(steps / plan.n_steps / plan.n_trajectories)
        tested = int(rng.integers(n_stops))
        end = n_stops if measured else tested + 1
        sums = []
        for made in range(0, end, cheap.draws_at_once):
            count = min(end - made, cheap.draws_at_once)
            draws = cheap.draws(plan, count)
            values = self.estimators.at(draws, cheap) if measured else np.zeros((count, 0))
            sums.append(values.sum(axis=0))
            if 0 <= (index := tested - made) < count:
                beads = draws.beads[index].reshape(cheap.beads.shape).copy()
                found = beads, draws.log["rest_logp"][index], values[index]
        return _Stops(*found, np.sum(sums, axis=0) / n_stops)


def _outcome(true: Chain, status: int, log_ratio: float) -> Outcome:
    logp, energy = true.logp_and_energy()
    return Outcome(status, 0, math.exp(min(log_ratio, 0.0)), -log_ratio, energy, logp)
