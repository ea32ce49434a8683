"""RPMD rates, and their ratio between isotopes."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy import constants

from pimc_sampler import _checks, thresholds
from pimc_sampler.analysis.results import widening
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.studies.barriers.biased_ring import BiasedRing
from pimc_sampler.studies.barriers.fits import Fits
from pimc_sampler.studies.barriers.flux import top_of
from pimc_sampler.studies.barriers.profiles import ProfileSearch
from pimc_sampler.studies.barriers.rate_result import KineticIsotopeEffect, Rate
from pimc_sampler.studies.barriers.transmission import PROFILE_SHARE, TransmissionSearch
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.rpmd import require_dynamics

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
    max_calls: int | None = None,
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
    random_seed, budget, max_calls, chains, cores, checkpoint, executor, progressbar
        As for `free_energy_profile`.

    Returns
    -------
    A study's result, which also has `qtst`, `transmission`, `transmission_error`, `surface`,
    `times`, `transmissions`, `time_step` and `profile`.
    """
    goal = _checks.positive("error", error)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    isolated = IsolatedRing(q, model, study)
    require_dynamics(q.name, isolated.ring)
    biased = BiasedRing(q, isolated.model, f, interval, period)
    return announced(_rate(study, biased, goal, surface))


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
    max_calls: int | None = None,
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
    random_seed, budget, max_calls, chains, cores, checkpoint, executor, progressbar
        As for that too. The two rates share the budgets, and any learnt forces.

    Returns
    -------
    A study's result, which also has the two `rates`.
    """
    goal = _checks.positive("error", error)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    isolated = IsolatedRing(q, model, study)
    require_dynamics(q.name, isolated.ring)
    if not np.isfinite(other := isolated.masses(mass)).all():
        raise ValueError(f"mass={_checks.show(mass)} never reacts. Give finite masses.")
    rates: list[Rate] = []
    with study:
        for number, masses in enumerate([isolated.ring.springs.mass, other]):
            with pm.Model(model=None) as own:
                beads = isolated.register(masses)
                biased = BiasedRing(beads, own, isolated.bound(f), interval, period)
            left = goal**2 - min(_relative(rates[0]) ** 2, goal**2 / 2) if rates else goal**2 / 2
            rates.append(_rate(study.part(number, 2), biased, math.sqrt(left), surface))
    with np.errstate(all="ignore"):
        ratio = float(np.divide(rates[0].mean, rates[1].mean))
    spread = abs(ratio) * math.hypot(*map(_relative, rates))
    forecasts = [x.calls_left for x in rates if x.calls_left is not None]
    effect = KineticIsotopeEffect(
        mean=ratio,
        error=float(np.fmin(spread, np.inf)),
        unit=None,
        rates=(rates[0], rates[1]),
        warnings=tuple(dict.fromkeys(rates[0].warnings + rates[1].warnings)),
        reached=all(x.reached for x in rates),
        calls=sum(x.calls for x in rates),
        calls_left=sum(forecasts) if len(forecasts) == len(rates) else None,
        widenings=dict(sorted(x for rate in rates for x in rate.widenings.items())),
        plan=rates[0].plan,
    )
    return announced(effect)


def _relative(rate: Rate) -> float:
    return rate.error / rate.mean if rate.mean > 0 else math.inf


def _rate(study: Study, biased: BiasedRing, goal: float, place: float | None) -> Rate:
    grid = biased.grid
    if place is not None and not grid.low < _checks.real_array("surface", place).item() < grid.high:
        raise ValueError(f"surface={place} is not inside the interval. Give a value within it.")
    with study:
        profile = ProfileSearch(study, biased)
        profile.refine(_ROUGH_ERROR)
        search = None
        if profile.fits and not study.missed:
            search = TransmissionSearch(profile, profile.fits, _surface(profile.fits, place))
            # Only the trajectories show how much of the profile's error comes through to the rate.
            for _ in range(2):
                profile.refine(PROFILE_SHARE * goal, search.profile_error)
                search.refine(profile.fits, goal)
    return _result(profile, search, goal)


def _surface(fits: Fits, given: float | None) -> float:
    if (place := top_of(fits.centroid) if given is None else float(given)) is None:
        raise ValueError(
            f"interval=({fits.grid.low:g}, {fits.grid.high:g}) holds no barrier: the profile has "
            "no maximum inside it. Look at it with free_energy_profile, and widen the interval."
        )
    return place


def _result(profile: ProfileSearch, search: TransmissionSearch | None, goal: float) -> Rate:
    study = profile.study
    found = profile.result(_ROUGH_ERROR)
    texts = profile.faults(_ROUGH_ERROR)
    units = profile.biased.ring.units
    unit = "1/s" if units else None
    if search is None or (flux := search.flux) is None:
        fields = study.outcome("The rate", goal, False, texts)
        return Rate(mean=math.nan, error=math.inf, unit=unit, profile=found, **fields)
    texts += search.faults()
    if flux.surface.missing_share > thresholds.NEGLIGIBLE_SHARE * goal:
        texts.append(
            f"The reactants' well goes on below f = {found.points[0]:.4g}, so the rate is too "
            "high. Widen the interval until the profile has risen by several kT there."
        )
    seconds = units.time if units else 1.0
    shown = seconds / constants.femto if units else 1.0
    qtst = math.exp(flux.log_qtst) / seconds
    transmission, sampling = flux.transmission
    noise = search.error * transmission if transmission > 0 else sampling
    mean = qtst * transmission
    narrow, error = (math.hypot(qtst * x, mean * flux.profile_error) for x in (sampling, noise))
    return Rate(
        mean=mean,
        error=error,
        unit=unit,
        profile=found,
        qtst=qtst,
        transmission=transmission,
        transmission_error=noise,
        surface=flux.surface.place,
        time_step=shown * float(flux.pairs.step.max()),
        times=shown * flux.times,
        transmissions=flux.series.mean(axis=(0, 1)),
        widenings=widening("the time step, and the plateau's drift", narrow, error),
        **study.outcome("The rate", goal, error <= goal * mean, texts),
    )
