"""The adapter from moves to PyMC: the Metropolis test, and its statistic."""

import math

import numpy as np

from pimc_sampler.moves.base import Density, Move


def statistic_of(move: Move) -> str:
    return f"{move.name}_rate"


def attempt(
    move: Move, value: np.ndarray, density: Density, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, float]]:
    """The value after one attempt, and its statistics. A ratio that is NaN rejects."""
    proposed, log_ratio, rate = move.propose(value, density, rng)
    probability = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    accepted = probability == 1.0 or rng.random() < probability
    return proposed if accepted else value, {
        statistic_of(move): probability if rate is None else rate
    }
