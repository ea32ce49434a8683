"""A study's count of its calls, over all jobs on its checkpoint, and its forecast of the rest."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from pimc_sampler import _migrations
from pimc_sampler._calls import Counter
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.runs import checkpoint, files
from pimc_sampler.runs.launch import Launch
from pimc_sampler.studies.search import Search


class Accounts:
    """A study's calls. Each chain stores its own with its draws, and all others are stored here."""

    def __init__(self, counter: Counter, folder: Path | None) -> None:
        self._counter = counter
        self._path = path = folder and folder / checkpoint.CALLS
        self._stored = int(files.read_arrays(path)["calls"]) if path and path.exists() else 0
        # A finished study that is only loaded keeps the count that it had.
        self.has_worked = False
        # The time that this job's chains have taken: in all, and for a call in the last run.
        self.seconds = 0.0
        self.seconds_a_call = 0.0
        # The calls of this job's chains, and those that earlier jobs stored elsewhere than here.
        self._in_chains = 0
        self._elsewhere: dict[str, int] = {}
        # By run, the calls since warm-up. By search, those of its last stage, and those to come.
        self._sampling: dict[str, int] = {}
        self._stages: dict[Search, int] = {}
        self._to_come: dict[Search, float] = {}

    @property
    def _outside_chains(self) -> int:
        return self._stored + (self._counter.count - self._in_chains) * self.has_worked

    @property
    def calls(self) -> int:
        return self._outside_chains + self._in_chains + sum(self._elsewhere.values())

    def store(self) -> None:
        if self._path and self.has_worked:
            with suppress(files.CheckpointError):  # the study's own error says more
                files.store_arrays(self._path, {"calls": np.array(self._outside_chains)})

    def add_stored(self, calls: int) -> None:
        self._elsewhere[""] = calls

    def knows(self, run: str) -> bool:
        return run in self._sampling

    @contextmanager
    def run(self, name: str, launch: Launch) -> Iterator[None]:
        """Count the calls that its chains make within this block."""
        self.has_worked |= launch.has_work
        self._elsewhere.setdefault(name, int(launch.stored_calls.sum()))
        self.store()
        began = time.monotonic()
        try:
            yield
        finally:
            self._in_chains += launch.calls_made
        self.seconds += (elapsed := time.monotonic() - began)
        if launch.calls_made:
            self.seconds_a_call = elapsed / launch.calls_made
        self._sampling[name] = int(launch.calls[1])

    def note_trace(self, name: str, trace: Trace) -> None:
        self._elsewhere[name + "/"] = earlier = _migrations.calls_in_statistics(trace.stats)
        self._sampling[name] += earlier

    def note_stage(self, search: Search, runs: list[str]) -> None:
        self._stages[search] = sum(self._sampling.get(name, 0) for name in runs)

    def forecast(self, search: Search, growth: float | None) -> None:
        """Note the factor by which the search's work must grow. It is None if that is unknown."""
        self._to_come[search] = math.inf if growth is None else (growth - 1) * self._stages[search]

    @property
    def calls_left(self) -> int | None:
        total = sum(self._to_come.values())
        return round(total) if self._to_come and math.isfinite(total) else None
