"""The driver of every study. It runs stages until an error is met, within the user's budgets.

It counts the calls, keeps the checkpoint, and runs the checks. A study's own method is a `Search`,
and perhaps a `Preparation` that all its chains share.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from rich.console import Console

from pimc_sampler import _calls, _checks
from pimc_sampler._checks import roughly
from pimc_sampler._memory import available_bytes
from pimc_sampler._saved import State
from pimc_sampler.analysis.results import StudyResult
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.bead_count import is_classical
from pimc_sampler.runs import checkpoint, files, pools
from pimc_sampler.runs.launch import Launch, share_of_time
from pimc_sampler.runs.request import Request, checked_chains, most_calls
from pimc_sampler.runs.run import launched
from pimc_sampler.runs.stores import ChainResult
from pimc_sampler.studies.accounts import Accounts
from pimc_sampler.studies.search import Hopeless, Run, Search

_Result = TypeVar("_Result", bound=StudyResult)
# A stage aims this far beyond the draws that it seems to need, and grows by at least that factor.
_MARGIN = 1.1
_LEAST_GROWTH = 1.2
# A forecast is good only to this factor.
_FORECAST_SLACK = 1.5
# The analysis holds about so many copies of a trace.
_COPIES = 6
# Seconds between stores of a preparation whose forces are cheap.
_STORE_EVERY = 10.0
_TIME_IS_UP = "the budget has ended. Raise it, with a checkpoint to resume"
_CALLS_ARE_UP = "the budget of max_calls has ended. Raise it, with a checkpoint to resume"


class Preparation:
    """Work that is done once, in this process, and is stored in a `file` of the study's folder."""

    file: str
    # Whether each round is dear enough to be stored.
    saves_calls: bool
    is_done: bool

    def rounds(self) -> Iterator[None]:
        """Do the work, and pause wherever it can be stored."""
        raise NotImplementedError

    def arrays(self) -> State:
        raise NotImplementedError

    def load(self, arrays: State, folder: Path) -> int:
        """Take it up, or refuse another study's. Return any calls that it has counted itself."""
        raise NotImplementedError


class Study(ExitStack):
    """A study with the user's options. All calls within its `with` block count as its own."""

    def __init__(
        self,
        budget: float | None,
        max_calls: int | None,
        random_seed: int | np.random.Generator | None,
        chains: int | None,
        cores: int | None,
        checkpoint: str | Path | None,
        executor: Any,
        progressbar: bool,
    ) -> None:
        super().__init__()
        seconds = math.inf if budget is None else _checks.positive("budget", budget)
        self._most_calls = most_calls(max_calls)
        if isinstance(random_seed, np.random.Generator):
            random_seed = int(random_seed.integers(2**63))
        seed = None if random_seed is None else _checks.whole("random_seed", random_seed, 0)
        # At once, since a preparation may take hours before the first run would refuse them.
        if chains is not None:
            checked_chains(chains)
        if cores is not None:
            _checks.whole("cores", cores)
        if executor is not None:
            _checks.as_executor(executor)
        # What all its runs share. Each gets a seed and a folder of its own.
        self.request = Request(0, 0, chains, cores, seed, checkpoint, executor, progressbar)
        self.change(deadline=time.monotonic() + seconds)
        # Why the error cannot be reached, once that is so.
        self.missed = ""
        self._searches: list[Search] = []
        self._traces: dict[tuple[str, int], Trace] = {}
        # Without a checkpoint: the chains of each run, so that it can be extended.
        self._kept: dict[str, dict[int, ChainResult]] = {}
        self._has_foreseen = False

    def __enter__(self) -> Self:
        counter = self.enter_context(_calls.counting(self._most_calls))
        self.accounts = Accounts(counter, self.request.folder)
        self.callback(self.accounts.store)
        return self

    def change(self, **fields: Any) -> None:
        """Change those fields of the `Request` for all later runs."""
        self.request = replace(self.request, **fields)

    def part(self, number: int, count: int) -> "Study":
        """Make the study of one of so many rings, which take turns, and share what is left."""
        request = self.request
        seed: Any = request.random_seed
        part = Study(None, None, None, None, None, None, None, False)
        part._most_calls = _calls.left() / (count - number)
        part.request = replace(
            request,
            random_seed=None if seed is None else count * seed + number,
            checkpoint=request.folder and request.folder / f"ring-{number}",
            deadline=share_of_time(request.deadline, count - number),
        )
        return part

    def say(self, text: str) -> None:
        if self.request.progressbar:
            Console().print(text, highlight=False, markup=False)

    def _is_late(self) -> bool:
        if is_late := time.monotonic() >= self.request.deadline:
            self.missed = _TIME_IS_UP
        return is_late

    def prepare(self, preparation: Preparation, activity: str) -> bool:
        """Load a preparation, or make it. Return False if a budget ends first."""
        folder = self.request.folder
        if folder and (path := folder / preparation.file).exists():
            self.accounts.add_stored(preparation.load(files.read_arrays(path), folder))
        elif folder and not self._searches and checkpoint.read_manifest(folder):
            raise files.foreign(folder, "a plain run")
        if preparation.is_done:
            return True
        self.say(activity)
        self.accounts.has_worked = True
        with ExitStack() as stack:
            if folder:
                with files.refusing_unwritable(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(files.exclusively(folder / checkpoint.LOCK))
            try:
                self._run_rounds(preparation, folder)
            except _calls.OutOfCalls:
                self.missed = _CALLS_ARE_UP
        return preparation.is_done

    def _run_rounds(self, preparation: Preparation, folder: Path | None) -> None:
        store_at = -math.inf
        store_below = 0.0
        for _ in preparation.rounds():
            ends = preparation.is_done or self._is_late()
            if folder and (ends or time.monotonic() > store_at or _calls.left() < store_below):
                files.store_arrays(folder / preparation.file, preparation.arrays())
                self.accounts.store()
                store_at = time.monotonic() + (0.0 if preparation.saves_calls else _STORE_EVERY)
                store_below = _calls.left() / 2
            if ends:
                return

    def refine(self, search: Search, subject: str) -> None:
        """Run its stages until its error is met or a budget ends, or raise for a fatal fault."""
        if search not in self._searches:
            self._searches.append(search)
        while search.is_current or self._run_stage(search):
            for checked in search.checked:  # raises early what the outcome would
                checked._replace(averages=()).warnings()
            try:
                excess = search.lasting(search.excess())
            except Hopeless as reason:
                self.missed = self.missed or str(reason)
                return
            if not search.is_current:
                self.accounts.forecast(search, max(excess, 1.0))
                self.say(f"{subject} begins again, with {search.change}. {self.accounts.outlook}")
                continue
            if excess:  # without a goal, the forecast is for the stage's own draws
                self.accounts.forecast(search, _MARGIN * excess if excess > 1 else 1.0)
            if excess <= 1 or self.missed or not self._grow(search, excess, subject):
                return

    def _grow(self, search: Search, excess: float, subject: str) -> bool:
        draws = search.grown(float(np.clip(_MARGIN * excess, _LEAST_GROWTH, search.most_growth)))
        needed = max(draws, search.draws * excess) if search.is_steady else draws
        traces = self._traces.values()
        size = sum((x.posterior.nbytes + x.stats.nbytes) / x.n_draws for x in traces)
        if _COPIES * size * needed > available_bytes():
            self.missed = f"{needed:.1g} draws a chain would not fit in memory"
            return False
        outlook = self.accounts.outlook
        self.say(f"{subject} has {excess**0.5:.2g} times its error so far. {outlook}")
        calls = (self.accounts.calls_left or 0) / _FORECAST_SLACK
        is_short = calls * self.accounts.seconds_a_call > self.request.deadline - time.monotonic()
        if search.is_steady and (is_short or calls > _calls.left()) and not self._has_foreseen:
            self._has_foreseen = True
            _checks.warn_of([f"{subject} cannot reach its error in this budget. {outlook}"])
        search.draws = draws
        search.is_current = False
        return True

    def _run_stage(self, search: Search) -> bool:
        """Return whether the search has read it."""
        if self.missed or self._is_late():
            return False
        try:
            runs = search.runs()
        except _calls.OutOfCalls:
            self.missed = _CALLS_ARE_UP
            return False
        keys = [(run.folder, run.draws) for run in runs]
        self._traces = {key: x for key, x in self._traces.items() if key in keys}
        # Runs and chains that were cut at their share of a budget get what the others have left.
        for _ in range(2):
            if not self._is_late():
                with suppress(_calls.OutOfCalls):
                    self._sample([x for x in runs if self._lacks_draws(x)], search.is_steady)
        self.accounts.note_stage(search, [run.folder for run in runs])
        if is_cut := any(map(self._lacks_draws, runs)):
            self.accounts.has_worked = True
            has_calls = self._most_calls == math.inf or self._is_late()
            self.missed = _TIME_IS_UP if has_calls else _CALLS_ARE_UP
        traces = [self._traces[key] for key in keys if key in self._traces]
        if len(traces) < len(runs) or min(x.n_draws for x in traces) < search.fewest_draws:
            return False
        search.draws = traces[0].n_draws
        search.is_current = True
        self.accounts.forecast(search, runs[0].draws / traces[0].n_draws if is_cut else 1.0)
        search.read(traces)
        return True

    def _lacks_draws(self, run: Run) -> bool:
        trace = self._traces.get((run.folder, run.draws))
        return trace is None or trace.n_draws < run.draws

    def _sample(self, runs: Sequence[Run], takes_all_draws: bool) -> None:
        """An executor gets all of them at once."""
        with ExitStack() as stack:
            under_way = []
            for turn, run in enumerate(runs):
                with pools.COMPILING:
                    step = run.make_step()
                request = self._request_for(run, len(runs) - turn)
                launching = launched(step, replace(request, takes_all_draws=takes_all_draws))
                if len(runs) > 1:
                    self.say(f"Run {turn + 1} of {len(runs)}: {run.folder}")
                if self.request.executor is None:
                    with launching as launch:
                        self._finish(run, launch)
                else:
                    under_way.append((run, stack.enter_context(launching)))
            for run, launch in under_way:
                self._finish(run, launch)

    def _request_for(self, run: Run, n_sharing: int) -> Request:
        request = self.request
        seed: Any = request.random_seed
        n_in_turn = n_sharing if request.executor is None else 1
        return replace(
            request,
            draws=run.draws,
            random_seed=None if seed is None else seed * 2**32 + run.number,
            checkpoint=request.folder and request.folder / run.folder,
            kept=None if request.folder else self._kept.setdefault(run.folder, {}),
            is_verified=self.accounts.knows(run.folder),
            deadline=share_of_time(request.deadline, n_in_turn),
            share_of_calls=1 / n_sharing,
        )

    def _finish(self, run: Run, launch: Launch) -> None:
        with self.accounts.run(run.folder, launch):
            idata = launch.finish()
        if idata is not None:
            self._traces[run.folder, run.draws] = trace = Trace(idata)
            self.accounts.note_trace(run.folder, trace)

    def outcome(
        self,
        subject: str,
        goal: float | None,
        is_met: bool,
        texts: Iterable[str] = (),
        searches: Sequence[Search] | None = None,
    ) -> dict[str, Any]:
        """Run the checks, and give the fields that all results share. `texts` adds warnings."""
        checked = [x for search in searches or self._searches for x in search.checked]
        found = [text for each in checked for text in each.warnings()]
        texts = distinct([*found, *texts])
        is_met &= goal is not None or not self.missed
        calls_left = 0 if is_met else self.accounts.calls_left
        if not is_met and (self.missed or not texts):
            aim = "is unfinished" if goal is None else f"cannot reach error={goal:.3g}"
            need = f" It needs about {roughly(calls_left)} more calls." if calls_left else ""
            reason = (self.missed or "it has stopped short. Ask for a smaller one").rstrip(".")
            texts.insert(0, f"{subject} {aim}: {reason}{'.' * (reason[-1] != '?')}{need}")
        rings = [ring for each in checked[:1] for ring in each.trace.rings]
        return {
            "warnings": tuple(texts),
            "reached": bool(is_met and not texts),
            "calls": self.accounts.calls,
            "calls_left": calls_left,
            "plan": rings[0].plan.in_words() if rings else {},
            "is_classical": bool(checked) and is_classical(checked[0].trace),
        }


def distinct(texts: Sequence[str]) -> list[str]:
    """Keep the first of the warnings that several runs give, each with figures of its own."""
    first: dict[str, str] = {}
    for text in texts:
        first.setdefault("".join(filter(str.isalpha, text)), text)
    return list(first.values())


def announced(result: _Result) -> _Result:
    """Give the result's warnings, on the user's line."""
    _checks.warn_of(result.warnings)
    return result
