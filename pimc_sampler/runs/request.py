"""What is asked of a run, and its seed in a form that a checkpoint can hold."""

import math
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler import _checks
from pimc_sampler._saved import State
from pimc_sampler.runs.stores import ChainResult
from pimc_sampler.sampler.protocol import Point

# Each chain has its own start, warm-up and files.
_MOST_CHAINS = 4096


@dataclass(frozen=True)
class Request:
    """The fields are `run`'s arguments, as they were given."""

    draws: int
    tune: int
    chains: int | None
    cores: int | None
    random_seed: int | np.random.Generator | None
    checkpoint: str | Path | None
    executor: Any
    progressbar: bool
    _: KW_ONLY
    checkpoint_seconds: float = 60
    keep_beads: bool = False
    model: pm.Model | None = None
    # For a study's run without a checkpoint: its chains so far, by number, to which it adds.
    kept: dict[int, ChainResult] | None = None
    # What its steps have learnt, by their number. The runs of a study share it.
    learnt: dict[int, State] = field(default_factory=dict)
    # Points from which the chains start in turn, in place of the model's own.
    starts: Sequence[Point] = ()
    # The time by `time.monotonic` at which chains stop, and their share of the calls that are left.
    deadline: float = math.inf
    share_of_calls: float = 1.0
    # Whether the checkpoint is known to be this model's, and whether all its draws are wanted.
    is_verified: bool = False
    takes_all_draws: bool = False

    @property
    def folder(self) -> Path | None:
        if self.checkpoint is None:
            return None
        if not isinstance(self.checkpoint, str | os.PathLike) or self.checkpoint == "":
            raise TypeError(f"checkpoint={self.checkpoint!r} is not a path. Give a folder's.")
        return Path(self.checkpoint).expanduser().resolve()


def checked_chains(chains: Any) -> int:
    return _checks.whole("chains", chains, most=_MOST_CHAINS)


def most_calls(max_calls: int | None) -> float:
    return math.inf if max_calls is None else _checks.whole("max_calls", max_calls)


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
