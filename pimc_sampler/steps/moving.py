"""The adapter from moves to PyMC: the Metropolis test, and its statistic."""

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
    return proposed if accepted else value, {
        statistic_of(move): probability if rate is None else rate
    }


def attempt_on_chain(
    move: Move, chain: Chain, rng: np.random.Generator, tuning: bool
) -> tuple[bool, dict[str, float], int]:
    """Whether the beads moved, the statistics, and the number of gradients that it took."""
    gradients, probes = chain.refresh(), chain.n_probes
    beads, logp, saved = chain.beads.copy(), chain.evaluate().logp, chain.save()
    new, stats = attempt(
        move, beads, lambda x: logp if x is beads else chain.logp_at(x), rng, tuning
    )
    if new is beads:
        chain.restore(saved)
    elif not np.array_equal(new, chain.beads):
        chain.logp_at(new)
    return new is not beads, stats, gradients + chain.n_probes - probes
