"""The runs of one biased ring: they share a bias, which is learnt first."""

import math
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from pimc_sampler.analysis.trace import Trace
from pimc_sampler.runs import files
from pimc_sampler.runs.checkpoint import LOCK, read_manifest
from pimc_sampler.studies.barriers.biased_ring import BiasedRing
from pimc_sampler.studies.barriers.preparation import FILE, Preparation
from pimc_sampler.studies.series import Member
from pimc_sampler.studies.stages import Options, StagedRuns

# Warm-up sees how the centroid moves from its 100th draw. Many atoms also tune their cheap forces.
_TUNE = 100
_TUNE_FOR_MANY = 200
# Seconds between stores of a warm-up whose forces are cheap.
_STORE_EVERY = 10.0


class BiasedRuns(StagedRuns):
    def __init__(self, biased: BiasedRing, options: Options) -> None:
        super().__init__(biased.ring, options)
        self.biased = biased
        series = options.series
        seed = (
            np.random.SeedSequence().entropy if series.random_seed is None else series.random_seed
        )
        self._preparation = Preparation(biased, int(seed), series.learnt.get(0))  # type: ignore[arg-type]

    @property
    def calls(self) -> int:
        return self.biased.first_calls + self._preparation.state["calls"] + super().calls

    @property
    def numbers(self) -> np.ndarray:
        return self._preparation.state["numbers"]

    @property
    def uses_surrogate(self) -> bool:
        return self._preparation.state["has_cheap_runs"]

    def prepare(self) -> bool:
        """Learn the bias, or load it. Returns False if the budget ends first."""
        preparation = self._preparation
        folder = None if self._series.is_scratch else self._series.folder
        if folder and (folder / FILE).exists():
            self._load(folder)
        elif folder and read_manifest(folder):
            raise files.foreign(folder, "a plain run")
        if not preparation.is_done:
            self.say(f"Learning a bias for {self.biased.name}.")
            self._learn(folder)
        if not preparation.is_done:
            return False
        state = preparation.state
        if state["learnt"] is not None:
            self._series.learnt[0] = state["learnt"]
        tune = _TUNE_FOR_MANY if self.biased.ring.plan.has_many_atoms else _TUNE
        seed = int(state["random_seed"])
        self._series = replace(self._series, tune=tune, random_seed=seed, starts=state["starts"])
        return True

    def _load(self, folder: Any) -> None:
        asked = self._preparation.state
        self._preparation.load(folder)
        stored = self._preparation.state
        for name, new in asked["identity"].items():
            old = stored["identity"][name]
            if old.shape != new.shape or not np.allclose(old, new, 1e-9, 0.0):
                raise files.foreign(folder, f"a profile with another {name}")
        if self._series.random_seed is not None and stored["random_seed"] != asked["random_seed"]:
            raise files.foreign(folder, "a profile with another random_seed")

    def _learn(self, folder: Any) -> None:
        with ExitStack() as stack:
            if folder:
                with files.refusing_unwritable(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(files.exclusively(folder / LOCK))
            pause = 0.0 if self.biased.ring.forces.is_external else _STORE_EVERY
            stored_at = -math.inf
            for _ in self._preparation.rounds():
                ends = self._preparation.is_done or self._is_out_of_time()
                if folder and (ends or time.monotonic() > stored_at + pause):
                    self._preparation.store(folder)
                    stored_at = time.monotonic()
                if ends:
                    return

    def sample(self, member: Member, numbers: np.ndarray, draws: int) -> Trace | None:
        """With the bias of those `numbers`. None if the budget leaves too few draws."""
        self.biased.use(numbers)
        return self.run(member, draws)
