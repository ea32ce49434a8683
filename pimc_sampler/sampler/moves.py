"""A move is a proposal with its log ratio. A Metropolis test judges it."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pimc_sampler._saved import Saved
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.chain import Chain

Density = Callable[[np.ndarray], Any]


class Proposal(NamedTuple):
    value: np.ndarray
    # log [π(new) T(new → old) |Jacobian|] - log [π(old) T(old → new)]
    log_ratio: float
    # For a series of small moves that have each been judged: the share that was accepted.
    rate: float | None = None


class Move(Saved):
    # Its acceptance is recorded as the statistic `<name>_rate`.
    name: ClassVar[str]

    def __init__(self, ring: Ring) -> None:
        self.ring = ring

    @classmethod
    def suits(cls, ring: Ring) -> bool:
        return True

    def begin(self, start: np.ndarray, tuning: bool) -> None:
        """A chain starts from the bead `start`, with or without a warm-up."""

    def is_due(self, rng: np.random.Generator, tuning: bool) -> bool:
        """Whether to make an attempt now. That must not depend on the beads."""
        return True

    def learn(self, probability: float, accepted: bool) -> None:
        """The fate of the last proposal, in warm-up."""

    def graph(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        """For a move on a variable other than the beads: what its `density` is to return."""
        raise NotImplementedError

    def propose(self, value: np.ndarray, density: Density, rng: np.random.Generator) -> Proposal:
        """Leave `value` as it is. For beads, `density` gives the model's log density."""
        raise NotImplementedError


# `PMMLangevin` offers each of these that suits its ring, before every draw.
BEAD_MOVES: list[type[Move]] = []


def statistic_of(move: Move) -> str:
    return f"{move.name}_rate"


def attempt(
    move: Move, value: np.ndarray, density: Density, rng: np.random.Generator, tuning: bool = False
) -> tuple[np.ndarray, dict[str, float]]:
    """The value after one attempt, and its statistics. A ratio that is NaN rejects."""
    proposed, log_ratio, rate = move.propose(value, density, rng)
    probability = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    accepted = probability == 1.0 or rng.random() < probability
    if tuning:
        move.learn(probability, accepted)
    stats = {statistic_of(move): probability if rate is None else rate}
    return proposed if accepted else value, stats


def attempt_or_undo(
    move: Move,
    value: np.ndarray,
    go_to: Density,
    chain: Chain,
    rng: np.random.Generator,
    tuning: bool,
) -> tuple[np.ndarray, dict[str, float]]:
    """`attempt`, where `go_to` finds the density by changing `chain`. A rejection puts it back."""
    logp = chain.evaluate().logp
    saved = chain.save()
    new, stats = attempt(move, value, lambda x: logp if x is value else go_to(x), rng, tuning)
    if new is value:
        chain.restore(saved)
    return new, stats


def attempt_on_chain(
    move: Move, chain: Chain, rng: np.random.Generator, tuning: bool
) -> tuple[dict[str, float], int]:
    """The statistics, and the number of gradients that it took."""
    gradients = chain.refresh()
    probes = chain.n_probes
    beads = chain.beads.copy()
    new, stats = attempt_or_undo(move, beads, chain.logp_at, chain, rng, tuning)
    if new is not beads and not np.array_equal(new, chain.beads):
        chain.logp_at(new)
    return stats, gradients + chain.n_probes - probes
