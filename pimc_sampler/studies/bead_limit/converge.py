"""The quantum limit to a stated error, with the beads and the draws chosen on the way."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.step_methods.compound import flatten_steps

from pimc_sampler import _checks
from pimc_sampler.analysis.estimates import plain_number
from pimc_sampler.analysis.printing import statement
from pimc_sampler.analysis.results import StudyResult, widening
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.discontinuities import error_law
from pimc_sampler.runs import pools
from pimc_sampler.sampler.protocol import describe
from pimc_sampler.studies.bead_limit.limits import Limit, from_one_ring, from_two_rings
from pimc_sampler.studies.bead_limit.models import Quantity, StepOptions, step_for
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.search import Hopeless, Run, Search

_FIRST_BEADS = 16
_MOST_BEADS = 2**16
_PILOT_DRAWS = 1000
# With learnt forces, each draw is costly, and tells as much as a long run.
_PILOT_TRANSITIONS = 40
# Beads are added until their systematic error is this share of the error. Halving it again would
# cost more than the draws that it saves.
_BEAD_SHARE = 0.4
_MOST_GROWTH = 16
# A ring of half the beads gets one draw for so many.
_HALVED_EVERY = 3


@dataclass(frozen=True, kw_only=True)
class Converged(StudyResult):
    """The result of `converge`. `error` holds `mcse` and the bead error's uncertainty."""

    name: str
    mcse: Any
    n_beads: int
    draws: int
    sampling_seconds: float

    def summary(self) -> str:
        about = f"at N = ∞, from {self.draws} draws at N = {self.n_beads}"
        return statement(self.name, self.mean, self.error, self.unit, about)


def converge(
    build: Callable[[int], pm.Model],
    name: str,
    *,
    error: float,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    max_calls: int | None = None,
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
    budget, max_calls
        The seconds, and the true evaluations of one structure, after which it stops with what it
        has. A warning then forecasts the calls that are left.
    random_seed, tune, chains, cores, checkpoint, executor, progressbar
        As for `run`. The same call resumes, and a smaller `error` builds on what is stored.
    replicas, find_wells, target_accept, step_size, n_steps, alpha, friction
        As for `PMMLangevin`.
    heat_capacity
        True gives the heat capacity that follows from the `TotalEnergy` called `name`.

    Returns
    -------
    A study's result, which also has `mcse`, `n_beads`, `draws` and `sampling_seconds`.
    """
    wanted = Quantity(name, heat_capacity)
    options = StepOptions(replicas, find_wells, target_accept, step_size, n_steps, alpha, friction)
    goal = _checks.positive("error", error)
    search = _BeadSearch(cache(partial(step_for, build, wanted, options)), wanted, goal)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    study.change(tune=tune)
    with study:
        try:
            study.refine(search, repr(str(wanted)))
        except KeyboardInterrupt:
            if checkpoint is not None or search.best is None:
                raise
            study.missed = "it was interrupted. A checkpoint= could resume it"
    return announced(search.result(study))


class _BeadSearch(Search):
    """The search for a quantum limit. It adds beads until their error is small, then draws."""

    most_growth = _MOST_GROWTH
    is_steady = True

    def __init__(self, step_for: Callable[[int], Any], wanted: Quantity, goal: float) -> None:
        super().__init__(0)
        self._step_for = step_for
        self._wanted = wanted
        self._goal = goal
        self._n_beads = _FIRST_BEADS
        # Whether one run gives no bead error, so that another has half the beads. That of a heat
        # capacity is too noisy to take off.
        self._needs_halved = wanted.is_heat_capacity
        self._latest: Limit | None = None
        self.best: Limit | None = None

    def runs(self) -> list[Run]:
        n_beads = self._n_beads
        with pools.COMPILING:
            methods = flatten_steps(self._step_for(n_beads))
        pilot = _PILOT_TRANSITIONS if any(describe(x).learn for x in methods) else _PILOT_DRAWS
        draws = {n_beads: self.draws or pilot}
        if self._needs_halved:
            draws[n_beads // 2] = max(self.draws // _HALVED_EVERY, pilot)
        return [Run(f"n_beads-{n}", n, partial(self._step_for, n), x) for n, x in draws.items()]

    def read(self, traces: Sequence[Trace]) -> None:
        if self._needs_halved:
            self._latest = from_two_rings(traces[0], traces[1], self._wanted)
        else:
            self._latest = from_one_ring(traces[0], self._wanted)
        if limit := self._latest:
            if self.best is None or _rank(limit) <= _rank(self.best):
                self.best = limit
            self.checked = limit.checked

    def excess(self) -> float:
        if (limit := self._latest) is None:
            self._needs_halved = True
            return self.restart(self.draws, "a second ring of half the beads", 0.5)
        most = min(_MOST_BEADS, *(ring.path.most_beads for ring in limit.trace.rings))
        if (wanted := self._beads_for(limit)) > most:
            raise Hopeless(f"it needs over {most} beads")
        if wanted > self._n_beads:
            cost = wanted / self._n_beads
            self._n_beads = min(wanted, _MOST_GROWTH * self._n_beads)
            self._needs_halved = self._wanted.is_heat_capacity
            self.restart(0, f"{self._n_beads} beads", cost)
            return np.max(limit.mcse / self._goal) ** 2
        if np.max(limit.error) <= self._goal and limit.is_mixed:
            self.best = limit
            return 1.0
        excess = np.max(limit.mcse**2 / (self._goal**2 - limit.systematic**2))
        # The part of the bead error that may be noise shrinks with more draws too.
        return self.unless_unmixed(max(excess, np.max(limit.error) / self._goal), limit.is_mixed)

    def _beads_for(self, limit: Limit) -> int:
        n_beads = self._n_beads
        excess = np.max(limit.systematic) / (_BEAD_SHARE * self._goal)
        powers, follows_powers = error_law(limit.trace)
        wanted = max(n_beads * excess ** (1 / powers[0]), n_beads)
        if not follows_powers:  # its error may fall far faster
            wanted = min(wanted, 2 * n_beads)
        if fewest := limit.fewest_beads():
            wanted = max(wanted, fewest, 2 * n_beads)
        # Twice the beads cost twice as much, and cut the variance of the bead error by far more.
        if np.any((limit.gap_mcse > 0.8 * limit.mcse) & (limit.mcse > self._goal)):
            wanted = max(wanted, 2 * n_beads)
        return 2 ** math.ceil(math.log2(wanted))

    def result(self, study: Study) -> Converged:
        name = str(self._wanted)
        fields: dict[str, Any] = {"name": name, "sampling_seconds": study.accounts.seconds}
        if (best := self.best) is None:
            fields |= study.outcome(repr(name), self._goal, False)
            fields |= {"unit": None, "n_beads": 0, "draws": 0}
            return Converged(mean=math.nan, error=math.inf, mcse=math.inf, **fields)
        self.checked = best.checked
        is_met = np.max(best.error) <= self._goal and best.is_mixed and not best.fewest_beads()
        widenings = {
            **best.average.widenings,
            **widening("the noise of the bead error", best.average.mcse, best.mcse),
            **widening("what the bead error's leading term leaves", best.mcse, best.error),
        }
        return Converged(
            mean=plain_number(best.mean),
            error=plain_number(best.error),
            mcse=plain_number(best.mcse),
            unit=best.average.unit,
            n_beads=max(ring.springs.n_beads for ring in best.trace.rings),
            draws=best.trace.n_draws,
            widenings=widenings,
            **fields,
            **study.outcome(repr(name), self._goal, bool(is_met)),
        )


def _rank(limit: Limit) -> tuple[bool, float]:
    return bool(limit.fewest_beads()), float(np.max(limit.error))
