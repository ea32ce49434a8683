"""RPMD rates, and their ratio between isotopes."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy import constants

from pimc_sampler import _checks
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.studies.barriers.biased_ring import BiasedRing
from pimc_sampler.studies.barriers.flux import top_of
from pimc_sampler.studies.barriers.profiles import ProfileSearch
from pimc_sampler.studies.barriers.rate_result import KineticIsotopeEffect, Rate
from pimc_sampler.studies.barriers.runs import BiasedRuns
from pimc_sampler.studies.barriers.transmission import PROFILE_SHARE, TransmissionSearch
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.rpmd import require_dynamics
from pimc_sampler.studies.stages import Options, study_options

# In kT: the error of the profile on which the surface and the trajectories are planned.
_ROUGH_ERROR = 0.4


def reaction_rate(
    q: pt.TensorVariable,
    f: BeadFunction,
    *,
    interval: tuple[float, float],
    error: float = 0.1,
    surface: float | None = None,
    period: float | None = None,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Rate:
    """The first-order rate of ring-polymer molecular dynamics, from low values of `f` to high.

    Parameters
    ----------
    q, f, interval, period, model
        As for `free_energy_profile`. The reactants are all from the interval's low end to the
        dividing surface.
    error
        The relative standard error to reach.
    surface
        The value of `f` at the dividing surface, by default the top of the barrier. The rate does
        not depend on it, but the cost does.
    random_seed, budget, chains, cores, checkpoint, executor, progressbar
        As for `free_energy_profile`.

    Returns
    -------
    An object with `mean`, `error`, `unit`, `qtst`, `transmission`, `transmission_error`, `surface`,
    `times`, `transmissions`, `time_step`, `profile`, `calls`, `reached` and `warnings`.
    """
    goal = _checks.positive("error", error)
    isolated = IsolatedRing(q, model)
    require_dynamics(q.name, isolated.ring)
    arguments = chains, cores, random_seed, checkpoint, executor, progressbar
    with study_options(budget, *arguments) as options:
        biased = BiasedRing(q, isolated.model, f, interval, period)
        rate = _rate(biased, options, goal, surface)
    _checks.warn_of(rate.warnings)
    return rate


def kinetic_isotope_effect(
    q: pt.TensorVariable,
    f: BeadFunction,
    mass: ArrayLike,
    *,
    interval: tuple[float, float],
    error: float = 0.1,
    surface: float | None = None,
    period: float | None = None,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> KineticIsotopeEffect:
    """The rate of the ring `q`, over that with other masses.

    Parameters
    ----------
    mass
        The other masses, shaped like a ring's `mass`.
    error
        The relative standard error to reach for the ratio.
    q, f, interval, surface, period, model
        As for `reaction_rate`.
    random_seed, budget, chains, cores, checkpoint, executor, progressbar
        As for that too. The two rates share the budget, and any learnt forces.

    Returns
    -------
    An object with `mean`, `error`, `rates`, `calls` and `reached`.
    """
    goal = _checks.positive("error", error)
    isolated = IsolatedRing(q, model)
    require_dynamics(q.name, isolated.ring)
    if not np.isfinite(other := isolated.masses(mass)).all():
        raise ValueError(f"mass={_checks.show(mass)} never reacts. Give finite masses.")
    rates: list[Rate] = []
    arguments = chains, cores, random_seed, checkpoint, executor, progressbar
    with study_options(budget, *arguments) as options:
        for number, masses in enumerate([isolated.ring.springs.mass, other]):
            with pm.Model(model=None) as own:
                biased = BiasedRing(
                    isolated.register(masses), own, isolated.bound(f), interval, period
                )
            left = goal**2 - min(_relative(rates[0]) ** 2, goal**2 / 2) if rates else goal**2 / 2
            rates.append(_rate(biased, options.part(number, 2), math.sqrt(left), surface))
    _checks.warn_of(dict.fromkeys(rates[0].warnings + rates[1].warnings))
    with np.errstate(all="ignore"):
        ratio = float(np.divide(rates[0].mean, rates[1].mean))
    spread = abs(ratio) * math.hypot(*map(_relative, rates))
    calls = sum(x.calls for x in rates)
    reached = all(x.reached for x in rates)
    return KineticIsotopeEffect(
        ratio, np.fmin(spread, np.inf), (rates[0], rates[1]), calls, reached
    )


def _relative(rate: Rate) -> float:
    return rate.error / rate.mean if rate.mean > 0 else math.inf


def _rate(biased: BiasedRing, options: Options, goal: float, place: float | None) -> Rate:
    grid = biased.grid
    if place is not None and not grid.low < _checks.real_array("surface", place).item() < grid.high:
        raise ValueError(f"surface={place} is not inside the interval. Give a value within it.")
    runs = BiasedRuns(biased, options)
    profile = ProfileSearch(runs)
    profile.refine(_ROUGH_ERROR)
    search = None
    if profile.fits and not runs.missed:
        if (place := top_of(profile.fits.centroid) if place is None else float(place)) is None:
            raise ValueError(
                f"interval=({grid.low:g}, {grid.high:g}) holds no barrier: the profile has no "
                "maximum inside it. Look at it with free_energy_profile, and widen the interval."
            )
        search = TransmissionSearch(runs, profile.fits, place)
        # Only the trajectories show how much of the profile's error comes through to the rate.
        for _ in range(2):
            profile.refine(PROFILE_SHARE * goal, search.profile_error)
            search.refine(profile.fits, goal)
    return _result(profile, search, goal)


def _result(profile: ProfileSearch, search: TransmissionSearch | None, goal: float) -> Rate:
    runs = profile.runs
    found = profile.result(_ROUGH_ERROR)
    texts = list(found.warnings)
    units = runs.biased.ring.units
    unit = "1/s" if units else None
    missed = [f"The rate cannot reach error={goal:.3g}: {runs.missed}."] * bool(runs.missed)
    if search is None or (flux := search.flux) is None:
        return Rate(math.nan, math.inf, unit, found, runs.calls, False, (*missed, *texts))
    texts += search.complaints()
    if flux.surface.missing_share > goal / 4:
        texts.append(
            f"The reactants' well goes on below f = {found.points[0]:.4g}, so the rate is too "
            "high. Widen the interval until the profile has risen by several kT there."
        )
    seconds = units.time if units else 1.0
    shown = seconds / constants.femto if units else 1.0
    qtst = math.exp(flux.log_qtst) / seconds
    transmission, noise = flux.transmission
    noise = search.error * transmission if transmission > 0 else noise
    mean = qtst * transmission
    error = math.hypot(qtst * noise, mean * flux.profile_error)
    if not (texts or missed) and error > goal * mean:
        texts.append(f"The rate has missed error={goal:.3g}. Ask for a smaller one.")
    reached = not texts and error <= goal * mean
    return Rate(
        mean,
        error,
        unit,
        found,
        runs.calls,
        reached,
        tuple(texts if reached else missed + texts),
        qtst,
        transmission,
        noise,
        flux.surface.place,
        shown * float(flux.pairs.step.max()),
        shown * flux.times,
        flux.series.mean(axis=(0, 1)),
    )
