"""The quantum limit to a stated error, with the beads and the draws chosen on the way."""

import inspect
import math
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.step_methods.compound import flatten_steps

from pimc_sampler import _checks
from pimc_sampler._checks import AccuracyWarning
from pimc_sampler.analysis.estimates import FEWEST_DRAWS, plain_number, statement
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.catalogue import findings
from pimc_sampler.diagnostics.check import Severity
from pimc_sampler.runs import pools
from pimc_sampler.sampler.protocol import describe
from pimc_sampler.studies.bead_limit.limits import Limit, from_one_ring, from_two_rings
from pimc_sampler.studies.series import Member, Quantity, RunSeries, step_for
from pimc_sampler.studies.stages import finish_by, fits_in_memory, study_options

_FIRST_BEADS = 16
_MOST_BEADS = 2**16
_PILOT_DRAWS = 1000
# With learnt forces, each draw is costly, and tells as much as a long run.
_PILOT_RUNS = 40
# Beads are added until their systematic error is this share of the error. Halving it again would
# cost more than the draws that it saves.
_BEAD_SHARE = 0.4
_MARGIN = 1.2
_LEAST_GROWTH = 1.3
_MOST_GROWTH = 16
# A ring of half the beads gets one draw for so many.
_HALVED_EVERY = 3
# The time of fewer draws is mostly overhead, and a forecast is good only to this factor.
_FEWEST_TIMED = 200
_SURELY = 1.5
# A stage is cut to this share of the budget that is left, and is dropped if it then grows by less.
_SPENT = 0.8
_LEAST_AFFORDED = 1.1
# Chains that have not mixed in so many draws never will.
_MOST_UNMIXED = 256_000


@dataclass(frozen=True)
class Converged:
    """The result of `converge`. `error` holds `mcse` and the bead error's uncertainty."""

    name: str
    mean: Any
    error: Any
    mcse: Any
    reached: bool
    n_beads: int
    draws: int
    sampling_seconds: float
    unit: str | None = None

    def __str__(self) -> str:
        about = f"at N = ∞, from {self.draws} draws at N = {self.n_beads}"
        return statement(self.name, self.mean, self.error, self.unit, about)


def converge(
    build: Callable[[int], pm.Model],
    name: str,
    *,
    error: float,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    tune: int = 1000,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    replicas: int = 1,
    find_wells: bool = True,
    target_accept: float = 0.8,
    step_size: float | None = None,
    n_steps: int | None = None,
    alpha: ArrayLike | None = None,
    friction: float | None = None,
    heat_capacity: bool = False,
) -> Converged:
    """The quantum limit of an average, to a standard error that covers sampling and beads.

    Parameters
    ----------
    build
        A function from a number of beads, which will be a power of two, to a model.
    name
        One of that model's estimators.
    error
        The standard error to reach, in its unit. It holds for each entry of an array.
    budget
        The seconds after which it stops with what it has, and a warning.
    random_seed, tune, chains, cores, checkpoint, executor, progressbar
        As for `run`. The same call resumes, and a smaller `error` builds on what is stored.
    replicas, find_wells, target_accept, step_size, n_steps, alpha, friction
        As for `PMMLangevin`.
    heat_capacity
        True gives the heat capacity that follows from the `TotalEnergy` called `name`.

    Returns
    -------
    An object with `mean`, `error`, `mcse`, `unit`, `n_beads`, `draws`, `sampling_seconds`, and
    `reached`, which says whether the error was met.
    """
    wanted = Quantity(name, heat_capacity)
    options: dict[str, Any] = {
        "replicas": replicas,
        "find_wells": find_wells,
        "target_accept": target_accept,
        "step_size": step_size,
        "n_steps": n_steps,
        "alpha": alpha,
        "friction": friction,
    }
    make_step = partial(step_for, build, wanted, **options)
    goal = _checks.positive("error", error)
    arguments = chains, cores, random_seed, checkpoint, executor, progressbar
    with study_options(budget, *arguments) as study:
        search = _Search(make_step, wanted, goal, replace(study.series, tune=tune), study.deadline)
        try:
            search.run()
        except KeyboardInterrupt:
            if checkpoint is not None or search.best is None:
                raise
            search.warn(f"{search.missed()}: it was interrupted. A checkpoint= could resume it.")
    for text in search.best.complaints() if search.best else []:
        search.warn(text)
    return search.result()


class _Search:
    def __init__(
        self,
        make_step: Callable[[int], Any],
        wanted: Quantity,
        goal: float,
        series: RunSeries,
        deadline: float,
    ) -> None:
        self._make_step = make_step
        self._wanted = wanted
        self._name = str(wanted)
        self._goal = goal
        self._series = series
        self._deadline = deadline
        self._steps: dict[int, Any] = {}
        # By bead count: the seconds for all chains to make one more draw.
        self._paces: dict[int, float] = {}
        self.best: Limit | None = None
        self._seconds = self._pace = 0.0
        self._has_foreseen = False

    def run(self) -> None:
        n_beads = _FIRST_BEADS
        draws = self._pilot_draws(n_beads)
        while (limit := self._measure(n_beads, draws)) is not None:
            if self.best is None or self._rank(limit) <= self._rank(self.best):
                self.best = limit
            if findings(limit.trace, [], Severity.FATAL):
                return
            most = min(_MOST_BEADS, *(ring.path.most_beads for ring in limit.trace.rings))
            if (wanted := self._beads_for(limit, n_beads)) > most:
                return self.warn(f"{self.missed()}: it needs over {most} beads.")
            if wanted > n_beads:
                self._say(n_beads, limit, "adding beads")
                n_beads = min(wanted, _MOST_GROWTH * n_beads)
                draws = self._pilot_draws(n_beads)
            elif np.max(limit.error) <= self._goal and limit.is_mixed:
                self.best = limit
                return
            elif not (draws := self._draws_for(limit, n_beads, draws)):
                return
        self._end_budget()

    def _step(self, n_beads: int) -> Any:
        if n_beads not in self._steps:
            with pools.COMPILING:
                self._steps[n_beads] = self._make_step(n_beads)
        return self._steps[n_beads]

    def _pilot_draws(self, n_beads: int) -> int:
        learns = any(describe(method).learn for method in flatten_steps(self._step(n_beads)))
        return _PILOT_RUNS if learns else _PILOT_DRAWS

    def _end_budget(self) -> None:
        self.warn(f"{self.missed()}: the budget has ended. Raise it, with a checkpoint to resume.")

    def _rank(self, limit: Limit) -> tuple[bool, float]:
        return bool(limit.fewest_beads()), float(np.max(limit.error))

    def _beads_for(self, limit: Limit, n_beads: int) -> int:
        excess = np.max(limit.systematic) / (_BEAD_SHARE * self._goal)
        wanted = max(n_beads * excess ** (1 / limit.trace.error_powers[0]), n_beads)
        if not limit.trace.follows_powers:  # its error may fall far faster
            wanted = min(wanted, 2 * n_beads)
        if fewest := limit.fewest_beads():
            wanted = max(wanted, fewest, 2 * n_beads)
        # Twice the beads cost twice as much, and cut the variance of the bead error by far more.
        if np.any((limit.gap_mcse > 0.8 * limit.mcse) & (limit.mcse > self._goal)):
            wanted = max(wanted, 2 * n_beads)
        return 2 ** math.ceil(math.log2(wanted))

    def _draws_for(self, limit: Limit, n_beads: int, draws: int) -> int:
        """Those of the next stage, or 0 to give up."""
        needed = draws * _MARGIN * np.max(limit.mcse**2 / (self._goal**2 - limit.systematic**2))
        if not limit.is_mixed:
            if draws >= _MOST_UNMIXED or not np.isfinite(needed):
                self.warn(f"{self.missed()}: the chains do not mix.")
                return 0
            needed = max(needed, 3 * draws)
        if not fits_in_memory(limit.trace, needed):
            self.warn(f"{self.missed()}: {needed:.1g} draws a chain would not fit in memory.")
            return 0
        # Without a checkpoint, each stage starts afresh.
        kept = draws if self._series.checkpoint else -self._series.tune
        left = max(needed - kept, 0) * self._pace
        time_left = self._deadline - time.monotonic()
        if left > _SURELY * time_left and not self._has_foreseen:
            self._has_foreseen = True
            self.warn(f"{self.missed()} in this budget: it needs about {_clock(left)} more.")
        self._say(n_beads, limit, f"about {_clock(left)} left" if self._pace else "adding draws")
        # A stage that the budget cuts short is worth little, since its chains may take turns.
        affordable = kept + _SPENT * time_left / self._pace if self._pace else math.inf
        if affordable < _LEAST_AFFORDED * draws:
            self._end_budget()
            return 0
        return int(min(np.clip(needed, _LEAST_GROWTH * draws, _MOST_GROWTH * draws), affordable))

    def _measure(self, n_beads: int, draws: int) -> Limit | None:
        """None once the budget has ended."""
        if (trace := self._sample(n_beads, draws)) is None:
            return None
        self._pace = self._paces.get(n_beads, 0.0)
        if (limit := from_one_ring(trace, self._wanted)) is not None:
            return limit
        halved = self._sample(n_beads // 2, max(draws // _HALVED_EVERY, self._pilot_draws(n_beads)))
        self._pace += self._paces.get(n_beads // 2, 0.0) / _HALVED_EVERY
        return None if halved is None else from_two_rings(trace, halved, self._wanted)

    def _sample(self, n_beads: int, draws: int) -> Trace | None:
        if time.monotonic() >= self._deadline:
            return None
        member = Member(f"n_beads-{n_beads}", n_beads, partial(self._step, n_beads))
        series = replace(self._series, draws=draws)
        with series.launch(member, member.make_step()) as launch:
            began = time.monotonic()
            trace = finish_by(self._deadline, launch, series.progressbar)
        elapsed = time.monotonic() - began
        self._seconds += elapsed
        if launch.iterations >= _FEWEST_TIMED:
            self._paces[n_beads] = elapsed / launch.iterations
        return None if trace is None or trace.posterior.sizes["draw"] < FEWEST_DRAWS else trace

    def missed(self) -> str:
        return f"{self._name!r} cannot reach error={self._goal:g}"

    def warn(self, text: str) -> None:
        """On the line that called `converge`."""
        outer = [frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe())]
        warnings.warn(text, AccuracyWarning, stacklevel=outer.index(converge.__code__) + 2)

    def _say(self, n_beads: int, limit: Limit, outlook: str) -> None:
        error = np.max(limit.error)
        self._series.say(f"{self._name} at N = {n_beads}: error {error:.2g}, {outlook}")

    def result(self) -> Converged:
        if (best := self.best) is None:
            return Converged(self._name, math.nan, math.inf, math.inf, False, 0, 0, self._seconds)
        reached = np.max(best.error) <= self._goal and best.is_mixed and not best.fewest_beads()
        n_beads = max(ring.springs.n_beads for ring in best.trace.rings)
        mean, error, mcse = map(plain_number, (best.mean, best.error, best.mcse))
        draws = best.trace.posterior.sizes["draw"]
        unit = best.average.unit
        return Converged(
            self._name, mean, error, mcse, bool(reached), n_beads, draws, self._seconds, unit
        )


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=math.ceil(min(seconds, 1e12))))
