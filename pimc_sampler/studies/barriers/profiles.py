"""A free-energy profile to a stated error."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _checks
from pimc_sampler.catalogue import findings
from pimc_sampler.diagnostics.calculators import forces_disagree
from pimc_sampler.diagnostics.dissociation import Dissociation
from pimc_sampler.diagnostics.thin_features import smoothness_of
from pimc_sampler.diagnostics.time_step import TimeStep
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.methods.tunnelling.check import TunnellingPaths
from pimc_sampler.methods.wells.check import Wells
from pimc_sampler.studies.barriers import checks
from pimc_sampler.studies.barriers.biased_ring import BiasedRing
from pimc_sampler.studies.barriers.fits import Fits
from pimc_sampler.studies.barriers.profile_result import Profile
from pimc_sampler.studies.barriers.runs import BiasedRuns
from pimc_sampler.studies.rings import model_of
from pimc_sampler.studies.series import Member, distinct
from pimc_sampler.studies.stages import study_options

# In kT.
_DEFAULT_ERROR = 0.1
# A chain's first draws: plain ones, or runs on cheap forces.
_FIRST_DRAWS = 256
_FIRST_RUNS = 24
# Until the interval is covered, the draws grow by this factor, up to so many times the first.
_UNCOVERED_GROWTH = 1.5
_MOST_UNCOVERED = 128
# They would take the bias, or the walls, for a fault.
_NOT_FOR_A_BIAS = (Wells, TunnellingPaths, Dissociation, TimeStep)


def free_energy_profile(
    q: pt.TensorVariable,
    f: BeadFunction,
    *,
    interval: tuple[float, float],
    error: float | None = None,
    period: float | None = None,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Profile:
    """The free energy of the ring `q` along the coordinate `f`.

    Warm-up learns a bias that flattens the profile. Exact chains then sample in that bias.

    Parameters
    ----------
    q, model
        The ring, and its model if that has been transformed since the ring was made.
    f
        Maps one bead to a number, as for `Observable`.
    interval
        The lowest and the highest value of `f`.
    error
        The standard error to reach for the centroid's free energy between any two points. It is in
        the ring's unit of energy, and by default 0.1 kT.
    period
        As for `Restraint`.
    budget
        The seconds after which it stops with what it has, and a warning.
    random_seed, chains, cores, checkpoint, executor, progressbar
        As for `run`. The same call resumes, and a smaller `error` builds on what is stored.

    Returns
    -------
    An object with `difference(a, b, of="centroid")`, `average(name)`, `points`, `mean`, `error`,
    `unit`, `kT`, `calls`, `reached` and `warnings`.
    """
    thermal = None if error is None else _checks.positive("error", error)
    arguments = chains, cores, random_seed, checkpoint, executor, progressbar
    with study_options(budget, *arguments) as options:
        biased = BiasedRing(q, model_of(q, model), f, interval, period)
        goal = _DEFAULT_ERROR if thermal is None else thermal * biased.ring.springs.beta
        search = ProfileSearch(BiasedRuns(biased, options))
        search.refine(goal)
    profile = search.result(goal, error or goal / biased.ring.springs.beta)
    _checks.warn_of(profile.warnings)
    return profile


def _largest_error(fits: Fits) -> float:
    return fits.centroid.largest_error


class ProfileSearch:
    """One run in the learnt bias, which is extended stage by stage."""

    def __init__(self, runs: BiasedRuns) -> None:
        self.runs = runs
        self.fits: Fits | None = None
        if runs.prepare():
            self._first = _FIRST_RUNS if runs.uses_surrogate else _FIRST_DRAWS
            self._extend(self._first)

    def _extend(self, draws: int) -> bool:
        runs = self.runs
        biased = runs.biased
        member = Member("profile", 0, lambda: biased.steps)
        if not draws or (trace := runs.sample(member, runs.numbers, draws)) is None:
            return False
        scan = smoothness_of(trace, biased.name)
        trusts_forces = biased.is_smooth and not (scan and scan.steps or forces_disagree(trace))
        self.fits = Fits(trace, biased.name, biased.grid, runs.numbers, trusts_forces)
        return True

    def refine(self, goal: float, error_of: Callable[[Fits], float] = _largest_error) -> None:
        """Until that error, which is in kT, is within the `goal`."""
        while fits := self.fits:
            if not checks.is_covered(fits):
                if fits.trace.posterior.sizes["draw"] >= _MOST_UNCOVERED * self._first:
                    return
                excess = _UNCOVERED_GROWTH
            elif (error := error_of(fits)) <= goal or checks.is_limited_by_cells(fits, goal):
                return
            else:
                self.runs.say(f"The profile's error is {error:.2g} kT, so it needs more draws.")
                excess = (error / goal) ** 2
            if not self._extend(self.runs.more_draws(fits.trace, excess)):
                return

    def complaints(self, goal: float) -> list[str]:
        if (fits := self.fits) is None:
            return []
        texts = distinct(findings(fits.trace, [], without=_NOT_FOR_A_BIAS))
        texts += checks.about_coverage(fits) or checks.about_resolution(fits, goal)
        return texts + checks.about_direction(fits)

    def result(self, goal: float, asked: float | None = None) -> Profile:
        """`asked` is the `goal` in the ring's unit, if it is the user's."""
        runs = self.runs
        fits = self.fits
        ring = runs.biased.ring
        reached = bool(fits and checks.is_covered(fits) and _largest_error(fits) <= goal)
        texts = self.complaints(goal)
        if asked and runs.missed and not reached:
            texts.insert(0, f"The profile cannot reach error={asked:.3g}: {runs.missed}.")
        unit = ring.units.energy.name if ring.units else None
        thermal = 1 / ring.springs.beta
        return Profile(unit, thermal, runs.calls, reached, tuple(texts), runs.biased.grid, fits)
