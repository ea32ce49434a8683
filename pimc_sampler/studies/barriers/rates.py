"""RPMD rates, and their ratio between isotopes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy import constants

from pimc_sampler import _checks
from pimc_sampler.analysis.results import widening
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.studies.barriers.biased_ring import BiasedRing, ends_of
from pimc_sampler.studies.barriers.flux import DividingSurface
from pimc_sampler.studies.barriers.profiles import ProfileSearch
from pimc_sampler.studies.barriers.rate_result import KineticIsotopeEffect, Rate
from pimc_sampler.studies.barriers.reactants import ROUGH_ERROR, rough_profile
from pimc_sampler.studies.barriers.transmission import PROFILE_SHARE, TransmissionSearch
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.rpmd import require_dynamics, require_no_jump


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
        dividing surface, and the rest of their well if that goes on below it.
    error
        The relative standard error to reach.
    surface
        The value of `f` at the dividing surface, by default the top of the barrier. The rate does
        not depend on it, but the cost does.
    random_seed, budget, max_calls, chains, cores, checkpoint, executor, progressbar
        As for `free_energy_profile`.

    Returns
    -------
    A study's result, which also has `qtst`, `qtst_error`, `transmission`, `transmission_error`,
    `surface`, `times`, `transmissions`, `time_step` and `profile`.
    """
    goal = _checks.positive("error", error)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    isolated = IsolatedRing(q, model)
    require_dynamics(q.name, isolated.ring)
    biased_over = partial(BiasedRing, q, isolated.model, f, period=period)
    return announced(_rate(study, biased_over, interval, goal, surface))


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
    isolated = IsolatedRing(q, model)
    require_dynamics(q.name, isolated.ring)
    if not np.isfinite(other := isolated.masses(mass)).all():
        raise ValueError(f"mass={_checks.show(mass)} never reacts. Give finite masses.")
    rates: list[Rate] = []
    with study:
        for number, masses in enumerate([isolated.ring.springs.mass, other]):
            with pm.Model(model=None) as own:
                beads = isolated.register(masses)
            biased_over = partial(BiasedRing, beads, own, isolated.bound(f), period=period)
            left = goal**2 - min(_relative(rates[0]) ** 2, goal**2 / 2) if rates else goal**2 / 2
            part = study.part(number, 2)
            rates.append(_rate(part, biased_over, interval, math.sqrt(left), surface))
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
        is_classical=rates[0].is_classical,
    )
    return announced(effect)


def _relative(rate: Rate) -> float:
    return rate.error / rate.mean if rate.mean > 0 else math.inf


def _rate(
    study: Study, biased_over: Callable[..., BiasedRing], interval: Any, goal: float, place: Any
) -> Rate:
    low, high = ends_of(interval)
    if place is not None:
        value = _checks.real_array("surface", place)
        if value.size != 1 or not low < (place := value.item()) < high:
            raise ValueError(
                f"surface={_checks.show(value)} is not allowed. Give one value inside the interval."
            )
    with study:
        profile, surface = rough_profile(study, biased_over, (low, high), place, goal)
        search = None
        if surface and profile.fits and not study.missed:
            if not profile.biased.is_smooth:
                require_no_jump(profile.fits.trace, profile.biased.name)
            search = TransmissionSearch(profile, profile.fits, surface)
            # Only the trajectories show how much of the profile's error comes through to the rate.
            for _ in range(2):
                profile.refine(PROFILE_SHARE * goal, search.profile_error)
                search.refine(profile.fits, goal)
    return _result(profile, surface, search, goal)


def _result(
    profile: ProfileSearch,
    surface: DividingSurface | None,
    search: TransmissionSearch | None,
    goal: float,
) -> Rate:
    study = profile.study
    texts = profile.faults(ROUGH_ERROR)
    units = profile.biased.ring.units
    seconds = units.time if units else 1.0
    fields: dict[str, Any] = {"mean": math.nan, "error": math.inf, "unit": "1/s" if units else None}
    fields["profile"] = profile.result(ROUGH_ERROR)
    flux = search.flux if search else None
    if surface and (fits := profile.fits):
        surface = replace(surface, curve=fits.centroid)
        speed = flux.pairs.flux.mean() if flux else fits.forward_speed(surface.place)
        qtst = math.exp(surface.log_qtst(speed)) / seconds
        fields |= {"qtst": qtst, "qtst_error": qtst * surface.error, "surface": surface.place}
    if search and flux:
        texts += search.faults()
        shown = seconds / constants.femto if units else 1.0
        fields["time_step"] = shown * float(flux.pairs.step.max())
        fields["times"] = shown * flux.times
        fields["transmissions"] = flux.series.mean(axis=(0, 1))
    if search and flux and search.has_plateau:
        transmission, sampling = flux.transmission
        noise = search.error * transmission if transmission > 0 else sampling
        mean = qtst * transmission
        narrow, error = (math.hypot(qtst * x, mean * flux.profile_error) for x in (sampling, noise))
        fields |= {"mean": mean, "error": error}
        fields |= {"transmission": transmission, "transmission_error": noise}
        fields["widenings"] = widening("the time step, and the plateau's drift", narrow, error)
    is_met = fields["error"] <= goal * fields["mean"]
    return Rate(**fields, **study.outcome("The rate", goal, is_met, texts))
