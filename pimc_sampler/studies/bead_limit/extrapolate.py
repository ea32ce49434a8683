"""The limit of infinitely many beads, from a ladder of finite rings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.printing import statement
from pimc_sampler.analysis.results import StudyResult, widenings_by
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.bead_count import BeadCount
from pimc_sampler.diagnostics.discontinuities import error_law
from pimc_sampler.ring.variables import rings_in
from pimc_sampler.studies.bead_limit.limits import REMOVED
from pimc_sampler.studies.bead_limit.models import Quantity, StepOptions, step_for
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.search import Checked, Run, Search
from pimc_sampler.thresholds import FEWEST_DRAWS


@dataclass(frozen=True, kw_only=True)
class Extrapolation(StudyResult):
    """The average at N = ∞. `error` joins `mcse` with the error of the fit's form."""

    name: str
    mcse: Any
    rungs: dict[int, ThermalAverage]

    def summary(self) -> str:
        about = f"at N = ∞, from N = {list(self.rungs)}"
        return statement(self.name, self.mean, self.error, self.unit, about)


def extrapolate_beads(
    build: Callable[[int], pm.Model],
    name: str,
    *,
    n_beads: Sequence[int] = (32, 64, 128, 256),
    draws: int = 5000,
    tune: int = 1000,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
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
    budget: float | None = None,
    max_calls: int | None = None,
) -> Extrapolation:
    """Sample `build(n)` for each n in `n_beads`, and extrapolate the estimator `name`.

    The fit has the action's leading error and the next. How far that second term moves the result
    is added to the error bar.

    Parameters
    ----------
    build, name
        A function from a number of beads to a model, and one of that model's estimators.
    n_beads
        Three or more bead counts.
    draws, tune, chains, cores, random_seed, checkpoint, executor, progressbar
        As for `run`. An executor gets all rungs at once.
    budget, max_calls
        As for `converge`. The rungs share them equally.
    replicas, find_wells, target_accept, step_size, n_steps, alpha, friction
        As for `PMMLangevin`.
    heat_capacity
        True gives the heat capacity that follows from the `TotalEnergy` called `name`.

    Returns
    -------
    A study's result, which also has `mcse`, and `rungs`: a `ThermalAverage` for each N.
    """
    ladder = sorted({_checks.whole("n_beads", n) for n in np.atleast_1d(n_beads)})
    if len(ladder) < 3:
        raise ValueError(f"n_beads={n_beads} is too short to fit. Give 3 or more different counts.")
    wanted = Quantity(name, heat_capacity)
    options = StepOptions(replicas, find_wells, target_accept, step_size, n_steps, alpha, friction)
    make_step = cache(partial(step_for, partial(_following_powers, build), wanted, options))
    search = _Ladder(make_step, ladder, wanted, _checks.whole("draws", draws, FEWEST_DRAWS))
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    study.change(tune=tune)
    with study:
        study.refine(search, "The ladder")
    fields = study.outcome(repr(str(wanted)), None, True)
    mean: Any = np.nan
    mcse: Any = np.inf
    change = 0.0
    unit = None
    if rungs := search.rungs:
        finest = rungs[ladder[-1]]
        powers = error_law(search.checked[0].trace)[0]
        mean, mcse = _fit(rungs, powers)
        change = mean - _fit(rungs, powers[:1])[0]
        unit = finest.unit
        fields["widenings"] = {**finest.widenings, **widenings_by(mcse, {"the fit's form": change})}
    error = np.hypot(mcse, change)
    fields |= {"name": str(wanted), "unit": unit, "rungs": rungs}
    return announced(Extrapolation(mean=mean, error=error, mcse=mcse, **fields))


class _Ladder(Search):
    def __init__(self, make_step: Any, ladder: list[int], wanted: Quantity, draws: int) -> None:
        super().__init__(draws)
        self._make = make_step
        self._ladder = ladder
        self._wanted = wanted
        self.rungs: dict[int, ThermalAverage] = {}

    def runs(self) -> list[Run]:
        return [Run(f"n_beads-{n}", n, partial(self._make, n), self.draws) for n in self._ladder]

    def read(self, traces: Sequence[Trace]) -> None:
        for n_beads, trace in zip(self._ladder, traces, strict=True):
            # The bead error is what the fit removes, and only the finest must be near the limit.
            without = REMOVED if n_beads == self._ladder[-1] else (*REMOVED, BeadCount)
            self.checked.insert(0, Checked(trace, [self._wanted.averaged(trace)], without))
            self.rungs[n_beads] = self.checked[0].average


def _following_powers(build: Callable[[int], pm.Model], n_beads: int) -> pm.Model:
    model = build(n_beads)
    if isinstance(model, pm.Model) and not all(x.path.follows_powers for x in rings_in(model)):
        raise ValueError(
            "build gives a ring with max_frequency=, whose error follows no power of n_beads, so "
            "it cannot be extrapolated. Use converge, or drop max_frequency."
        )
    return model


def _fit(rungs: dict[int, ThermalAverage], powers: Sequence[float]) -> tuple[Any, Any]:
    """The intercept of a weighted least-squares fit, and its standard error."""
    design = (min(rungs) / np.array(list(rungs)))[:, None] ** np.array([0, *powers])
    means = np.stack([rung.mean for rung in rungs.values()], axis=-1)
    errors = np.stack([rung.mcse for rung in rungs.values()], axis=-1)
    scales = np.where(np.all(errors > 0, axis=-1, keepdims=True), errors, 1.0)
    weights = np.linalg.pinv(design / scales[..., None])[..., 0, :] / scales
    return np.sum(weights * means, axis=-1), np.linalg.norm(weights * errors, axis=-1)
