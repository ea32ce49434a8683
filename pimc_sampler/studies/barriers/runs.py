"""The runs of one biased ring: they share a bias, a budget, a checkpoint and a count of calls."""

import math
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rich.console import Console

from pimc_sampler import _checks
from pimc_sampler._checks import as_executor
from pimc_sampler._memory import available_bytes
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.runs import files
from pimc_sampler.runs.checkpoint import LOCK, read_manifest
from pimc_sampler.runs.files import CheckpointError
from pimc_sampler.sampler.warmup import has_many_atoms
from pimc_sampler.studies.barriers.biased_ring import BiasedRing
from pimc_sampler.studies.barriers.preparation import FILE, Preparation
from pimc_sampler.studies.barriers.step import CALLS
from pimc_sampler.studies.series import Member, RunSeries

# Warm-up sees how the centroid moves from its 100th draw. Many atoms also tune their cheap forces.
_TUNE = 100
_TUNE_FOR_MANY = 200
_FEWEST_DRAWS = 8
# A stage aims this far beyond the draws that it seems to need, and grows within these limits. An
# early error is too rough for more, and falls faster than the draws alone would make it.
_MARGIN = 1.1
_GROWTH = (1.2, 2.0)
# The analysis holds about so many copies of a trace.
_COPIES = 6
# Seconds between stores of a warm-up whose forces are cheap.
_STORE_EVERY = 10.0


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


class BiasedRuns:
    """`missed` says why an error was not reached, once that is so."""

    def __init__(self, biased: BiasedRing, options: Options) -> None:
        self.biased = biased
        self._options = options
        self._series = series = options.series
        seed = (
            np.random.SeedSequence().entropy if series.random_seed is None else series.random_seed
        )
        self._preparation = Preparation(biased, int(seed), series.learnt.get(0))  # type: ignore[arg-type]
        self.missed = ""
        # By run. One that is not stored starts afresh when it grows, and counts again.
        self._calls: dict[Any, int] = {}

    @property
    def calls(self) -> int:
        return (
            self.biased.first_calls + self._preparation.state["calls"] + sum(self._calls.values())
        )

    @property
    def numbers(self) -> np.ndarray:
        return self._preparation.state["numbers"]

    @property
    def has_cheap_runs(self) -> bool:
        return self._preparation.state["has_cheap_runs"]

    def say(self, text: str) -> None:
        if self._series.progressbar:
            Console().print(text, highlight=False, markup=False)

    def _is_out_of_time(self) -> bool:
        if is_over := time.monotonic() >= self._options.deadline:
            self.missed = "the budget has ended. Raise it, with a checkpoint to resume"
        return is_over

    def prepare(self) -> bool:
        """Learn the bias, or load it. Returns False if the budget ends first."""
        preparation = self._preparation
        folder = None if self._series.is_scratch else self._series.folder
        if folder and (folder / FILE).exists():
            self._load(folder)
        elif folder and read_manifest(folder):
            raise _refusal(folder, "a plain run")
        if not preparation.is_done:
            self.say(f"Learning a bias for {self.biased.name}.")
            self._learn(folder)
        if not preparation.is_done:
            return False
        state = preparation.state
        if state["learnt"] is not None:
            self._series.learnt[0] = state["learnt"]
        tune = _TUNE_FOR_MANY if has_many_atoms(self.biased.ring.springs) else _TUNE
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
                raise _refusal(folder, f"a profile with another {name}")
        if self._series.random_seed is not None and stored["random_seed"] != asked["random_seed"]:
            raise _refusal(folder, "a profile with another random_seed")

    def _learn(self, folder: Any) -> None:
        with ExitStack() as stack:
            if folder:
                with files.refusing_unwritable(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(files.exclusively(folder / LOCK))
            pause = 0.0 if self.biased.ring.forces.costly else _STORE_EVERY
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
        if self._is_out_of_time():
            return None
        self.biased.use(numbers)
        series = replace(self._series, draws=draws)
        counter = self.biased.step.calls
        before = counter.in_this_process
        with series.launch(member, member.make_step()) as launch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The chains have")
            if self.biased.ring.forces.costly:  # a run looks at its start
                self._calls["starts"] = (
                    self._calls.get("starts", 0) + counter.in_this_process - before
                )
            left = self._options.deadline - time.monotonic()
            idata = launch.finish(series.progressbar, max(left, 0.0) if left < math.inf else None)
        if idata is None or idata.posterior.sizes["draw"] < draws:
            self._is_out_of_time()
        if idata is None or idata.posterior.sizes["draw"] < _FEWEST_DRAWS:
            return None
        trace = Trace(idata)
        key = member.folder if series.folder else (member.folder, draws)
        self._calls[key] = int(trace.stats[self.biased.name + CALLS].values[:, -1].sum())
        return trace

    def more_draws(self, trace: Trace, excess: float) -> int:
        """Those of the next stage, if the variance is `excess` times too large. 0 to give up."""
        draws = trace.posterior.sizes["draw"]
        needed = draws * float(np.clip(_MARGIN * excess, *_GROWTH))
        size = (trace.posterior.nbytes + trace.stats.nbytes) / draws
        if _COPIES * size * needed > available_bytes():
            self.missed = f"{needed:.1g} draws a chain would not fit in memory"
        return 0 if self.missed else _FEWEST_DRAWS * math.ceil(needed / _FEWEST_DRAWS)


def _refusal(folder: Any, owner: str) -> CheckpointError:
    return CheckpointError(
        f"checkpoint={str(folder)!r} belongs to {owner}. Repeat the original call, or give a new "
        "folder."
    )
