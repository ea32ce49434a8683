"""A study's count of its calls, over all jobs on its checkpoint, and its forecast of the rest."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from pimc_sampler import _migrations
from pimc_sampler._calls import Counter
from pimc_sampler._checks import roughly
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
        # The calls in warm-up and since, by run and for each search's last stage.
        self._runs: dict[str, np.ndarray] = {}
        self._stages: dict[Search, Any] = {}
        # The calls that each search will need, beyond the study's count at the last forecast.
        self._to_come: dict[Search, float] = {}
        self._forecast_at = 0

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
        self._elsewhere[""] = self._elsewhere.get("", 0) + calls

    def knows(self, run: str) -> bool:
        return run in self._runs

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
        self._runs[name] = launch.calls.copy()

    def note_trace(self, name: str, trace: Trace) -> None:
        self._elsewhere[name + "/"] = earlier = _migrations.calls_in_statistics(trace.stats)
        self._runs[name][1] += earlier

    def note_stage(self, search: Search, runs: list[str]) -> None:
        self._stages[search] = sum((self._runs.get(name, 0) for name in runs), np.zeros(2))

    def forecast(self, search: Search, growth: float) -> None:
        """Note the factor by which the search's draws must grow, in its runs or in new ones."""
        warm_up, sampling = self._stages[search].tolist()
        further = (growth - 1) * sampling
        anew = warm_up + sampling + further
        self._to_come[search] = further if search.is_current else search.cost * anew
        self._forecast_at = self.calls

    @property
    def calls_left(self) -> int | None:
        total = sum(self._to_come.values()) - (self.calls - self._forecast_at)
        return round(total) if 0 < total < math.inf else None

    @property
    def outlook(self) -> str:
        if (calls := self.calls_left) is None:
            return ""
        time_left = timedelta(seconds=math.ceil(min(calls * self.seconds_a_call, 1e12)))
        return f"It needs about {roughly(calls)} more calls{f', or {time_left}' * bool(time_left)}."
