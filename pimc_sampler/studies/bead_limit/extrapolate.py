"""The limit of infinitely many beads, from a ladder of finite rings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler._checks import warn_of
from pimc_sampler.analysis.estimates import ThermalAverage, statement
from pimc_sampler.catalogue import findings
from pimc_sampler.diagnostics.bead_count import BeadCount
from pimc_sampler.diagnostics.bead_error import BeadError
from pimc_sampler.ring.variables import rings_in
from pimc_sampler.studies.series import Member, Quantity, RunSeries, distinct, step_for


@dataclass(frozen=True)
class Extrapolation:
    """The average at N = ∞. `error` joins `mcse` with the error of the fit's form."""

    name: str
    mean: Any
    error: Any
    mcse: Any
    rungs: dict[int, ThermalAverage]
    unit: str | None = None

    def __str__(self) -> str:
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
    replicas, find_wells, target_accept, step_size, n_steps, alpha, friction
        As for `PMMLangevin`.
    heat_capacity
        True gives the heat capacity that follows from the `TotalEnergy` called `name`.

    Returns
    -------
    An object with `mean`, `error`, `mcse`, `unit`, and `rungs`: a `ThermalAverage` for each N.
    """
    ladder = sorted({_checks.whole("n_beads", n) for n in np.atleast_1d(n_beads)})
    if len(ladder) < 3:
        raise ValueError(f"n_beads={n_beads} is too short to fit. Give 3 or more different counts.")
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
    make_step = partial(step_for, partial(_following_powers, build), wanted, **options)
    series = RunSeries(draws, tune, chains, cores, random_seed, checkpoint, executor, progressbar)
    traces = series.run({n: Member(f"n_beads-{n}", n, partial(make_step, n)) for n in ladder})
    pairs = {n: wanted.averaged(trace) for n, trace in traces.items()}
    rungs = {n: pair[1] for n, pair in pairs.items()}
    finest = traces[ladder[-1]]
    found = []
    for n in reversed(ladder):
        # The bead error is what the fit removes, and only the finest rung must be near the limit.
        without = [BeadError] if n == ladder[-1] else [BeadError, BeadCount]
        found += findings(traces[n], [pairs[n]], without=without)
    warn_of(distinct(found))
    powers = finest.error_powers
    rough, _ = _fit(rungs, powers[:1])
    mean, mcse = _fit(rungs, powers)
    error = np.hypot(mcse, mean - rough)
    return Extrapolation(str(wanted), mean, error, mcse, rungs, rungs[ladder[0]].unit)


def _following_powers(build: Callable[[int], pm.Model], n_beads: int) -> pm.Model:
    model = build(n_beads)
    if isinstance(model, pm.Model) and not all(x.path.follows_powers for x in rings_in(model)):
        raise ValueError(
            "build gives a ring with max_frequency=, whose error follows no power of n_beads, so "
            "it cannot be extrapolated. Use converge, or drop max_frequency."
        )
    return model


def _fit(rungs: dict[int, ThermalAverage], powers: Sequence[int]) -> tuple[Any, Any]:
    """The intercept of a weighted least-squares fit, and its standard error."""
    design = (min(rungs) / np.array(list(rungs)))[:, None] ** np.array([0, *powers])
    means = np.stack([rung.mean for rung in rungs.values()], axis=-1)
    errors = np.stack([rung.mcse for rung in rungs.values()], axis=-1)
    scales = np.where(np.all(errors > 0, axis=-1, keepdims=True), errors, 1.0)
    weights = np.linalg.pinv(design / scales[..., None])[..., 0, :] / scales
    return np.sum(weights * means, axis=-1), np.linalg.norm(weights * errors, axis=-1)
