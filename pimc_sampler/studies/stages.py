"""Runs that grow in stages until an error is met. They share a budget, and a count of calls."""

import math
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pimc_sampler import _checks
from pimc_sampler._checks import as_executor
from pimc_sampler._memory import available_bytes
from pimc_sampler.analysis.estimates import FEWEST_DRAWS
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.ring.description import Ring
from pimc_sampler.runs.launch import Launch
from pimc_sampler.studies.calls import CALLS
from pimc_sampler.studies.series import Member, RunSeries

# A stage aims this far beyond the draws that it seems to need, and grows within these limits. An
# early error is too rough for more, and falls faster than the draws alone would make it.
_MARGIN = 1.1
_GROWTH = (1.2, 2.0)
# The analysis holds about so many copies of a trace.
_COPIES = 6


@dataclass(frozen=True)
class Options:
    series: RunSeries
    deadline: float

    def part(self, number: int, count: int) -> "Options":
        """Those of one of so many rings, which take turns, and share the time that is left."""
        series = self.series
        seed = None if series.random_seed is None else count * series.random_seed + number
        folder = series.folder and series.folder / f"ring-{number}"
        deadline = time.monotonic() + (self.deadline - time.monotonic()) / (count - number)
        return Options(replace(series, random_seed=seed, checkpoint=folder), deadline)


@contextmanager
def study_options(budget: float | None, *arguments: Any) -> Iterator[Options]:
    """The `arguments` are those of `RunSeries`, from `chains` on."""
    seconds = math.inf if budget is None else _checks.positive("budget", budget)
    series = RunSeries(0, 0, *arguments)
    for name in ("chains", "cores"):
        if (value := getattr(series, name)) is not None:
            _checks.whole(name, value)
    if series.executor is not None:
        as_executor(series.executor)
    with tempfile.TemporaryDirectory() as scratch:
        # So that a run can be extended. An executor's workers might not see this folder.
        if series.folder is None and series.executor is None:
            series = replace(series, checkpoint=scratch, is_scratch=True)
        yield Options(series, time.monotonic() + seconds)


def finish_by(deadline: float, launch: Launch, progressbar: bool) -> Trace | None:
    """The draws that have been made by then, if there are any."""
    left = None if deadline == math.inf else max(deadline - time.monotonic(), 0.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have")
        idata = launch.finish(progressbar, left)
    return None if idata is None else Trace(idata)


def fits_in_memory(trace: Trace, draws: float) -> bool:
    """Whether one like it with so many draws a chain could be analysed."""
    size = (trace.posterior.nbytes + trace.stats.nbytes) / trace.posterior.sizes["draw"]
    return _COPIES * size * draws <= available_bytes()


class StagedRuns:
    """`missed` says why an error was not reached, once that is so."""

    def __init__(self, ring: Ring, options: Options) -> None:
        self._forces = ring.forces
        self._options = options
        self._series = options.series
        self.missed = ""
        # By run. One that is not stored starts afresh when it grows, and counts again.
        self._calls: dict[Any, int] = {}

    @property
    def calls(self) -> int:
        return sum(self._calls.values())

    @contextmanager
    def counting(self) -> Iterator[None]:
        """For what a calculator does outside the chains, which count their own."""
        before = self._forces.potential.n_calls if self._forces.is_external else 0
        yield
        if self._forces.is_external:
            made = self._forces.potential.n_calls - before
            self._calls["starts"] = self._calls.get("starts", 0) + made

    def say(self, text: str) -> None:
        self._series.say(text)

    def _is_out_of_time(self) -> bool:
        if is_over := time.monotonic() >= self._options.deadline:
            self.missed = "the budget has ended. Raise it, with a checkpoint to resume"
        return is_over

    def run(self, member: Member, draws: int, fewest: int = FEWEST_DRAWS) -> Trace | None:
        """None if the budget leaves fewer than the `fewest` draws."""
        if self._is_out_of_time():
            return None
        series = replace(self._series, draws=draws)
        with ExitStack() as stack:
            with self.counting():  # a run looks at its start
                launch = stack.enter_context(series.launch(member, member.make_step()))
            trace = finish_by(self._options.deadline, launch, series.progressbar)
        if trace is None or trace.posterior.sizes["draw"] < draws:
            self._is_out_of_time()
        if trace is None or trace.posterior.sizes["draw"] < fewest:
            return None
        key = member.folder if series.folder else (member.folder, draws)
        (ring,) = trace.stems(CALLS)
        self._calls[key] = int(trace.stats[ring + CALLS].values[:, -1].sum())
        return trace

    def more_draws(self, trace: Trace, excess: float) -> int:
        """Those of the next stage, if the variance is `excess` times too large. 0 to give up."""
        draws = trace.posterior.sizes["draw"]
        needed = draws * float(np.clip(_MARGIN * excess, *_GROWTH))
        if not fits_in_memory(trace, needed):
            self.missed = f"{needed:.1g} draws a chain would not fit in memory"
        return 0 if self.missed else FEWEST_DRAWS * math.ceil(needed / FEWEST_DRAWS)
