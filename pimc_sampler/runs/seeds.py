"""A run's seed, in a form that a checkpoint can hold."""

from typing import Any

import numpy as np

from pimc_sampler import _checks


def stored_form(seed: Any) -> Any:
    """A whole number, or for a `Generator` what decides those that it spawns."""
    if not isinstance(seed, np.random.Generator):
        return _checks.whole("random_seed", seed, 0)
    sequence: Any = seed.bit_generator.seed_seq
    return {"kind": type(seed.bit_generator).__name__, **sequence.state}


def generator_of(stored: Any) -> np.random.Generator:
    if not isinstance(stored, dict):
        return np.random.default_rng(stored)
    sequence = np.random.SeedSequence(**{key: x for key, x in stored.items() if key != "kind"})
    return np.random.Generator(getattr(np.random, stored["kind"])(sequence))
