"""The Metropolis test of a move, and its statistic."""

import math

import numpy as np

from pimc_sampler.dynamics.chain import Chain
from pimc_sampler.moves.base import Density, Move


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
    move: Move, value: np.ndarray, go_to: Density, chain: Chain, rng: np.random.Generator,
    tuning: bool,
) -> tuple[np.ndarray, dict[str, float]]:  # fmt: skip
    """`attempt`, where `go_to` finds the density by changing `chain`. A rejection puts it back."""
    logp, saved = chain.evaluate().logp, chain.save()
    new, stats = attempt(move, value, lambda x: logp if x is value else go_to(x), rng, tuning)
    if new is value:
        chain.restore(saved)
    return new, stats


def attempt_on_chain(
    move: Move, chain: Chain, rng: np.random.Generator, tuning: bool
) -> tuple[dict[str, float], int]:
    """The statistics, and the number of gradients that it took."""
    gradients, probes, beads = chain.refresh(), chain.n_probes, chain.beads.copy()
    new, stats = attempt_or_undo(move, beads, chain.logp_at, chain, rng, tuning)
    if new is not beads and not np.array_equal(new, chain.beads):
        chain.logp_at(new)
    return stats, gradients + chain.n_probes - probes
