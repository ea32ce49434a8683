"""A free-energy profile to a stated error."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _checks
from pimc_sampler.analysis.results import widenings_by
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.thin_features import smoothness_of
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.studies.barriers import checks
from pimc_sampler.studies.barriers.bias import PLACE, evened_out
from pimc_sampler.studies.barriers.biased_ring import BiasedRing
from pimc_sampler.studies.barriers.fits import Fits
from pimc_sampler.studies.barriers.preparation import BiasPreparation
from pimc_sampler.studies.barriers.profile_result import Profile, above_lowest
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.rings import model_of
from pimc_sampler.studies.search import Run, Search

# In kT.
_DEFAULT_ERROR = 0.1
# A chain's first draws: plain ones, or runs on cheap forces.
_FIRST_DRAWS = 256
_FIRST_RUNS = 24
# Warm-up sees how the centroid moves from its 100th draw. Many atoms also tune their cheap forces.
_TUNE = 100
_TUNE_FOR_MANY = 200
# Until the interval is covered, the draws grow by this factor, up to so many times the first.
_UNCOVERED_GROWTH = 1.5
_MOST_UNCOVERED = 128
# A bias is judged by so many times the first draws, and corrected up to so many times.
_JUDGED = 4
_CORRECTIONS = 4


def free_energy_profile(
    q: pt.TensorVariable,
    f: BeadFunction,
    *,
    interval: tuple[float, float],
    error: float | None = None,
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
    budget, max_calls
        The seconds, and the true evaluations of one structure, after which it stops with what it
        has. A warning then forecasts the calls that are left.
    random_seed, chains, cores, checkpoint, executor, progressbar
        As for `run`. The same call resumes, and a smaller `error` builds on what is stored.

    Returns
    -------
    A study's result, which also has `difference(a, b, of="centroid")`, `average(name)`, `points`
    and `kT`.
    """
    thermal = None if error is None else _checks.positive("error", error)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    biased = BiasedRing(q, model_of(q, model), f, interval, period)
    goal = _DEFAULT_ERROR if thermal is None else thermal * biased.ring.springs.beta
    with study:
        search = ProfileSearch(study, biased)
        search.refine(goal)
    return announced(search.result(goal))


def _largest_error(fits: Fits) -> float:
    return fits.centroid.largest_error


class ProfileSearch(Search):
    """The search for a profile. It learns or loads the bias, and then extends one run in it."""

    def __init__(self, study: Study, biased: BiasedRing, n_widenings: int = 0) -> None:
        self._wider = f"-wider-{n_widenings}" if n_widenings else ""
        self._n_corrections = 0
        self.study = study
        self.biased = biased
        self.fits: Fits | None = None
        request = study.request
        preparation = BiasPreparation(
            biased, request.random_seed, request.learnt.get(0), self._wider
        )
        study.prepare(preparation, f"Learning a bias for {biased.name}.")
        state = preparation.state
        self.numbers = state["numbers"]
        self._first = _FIRST_RUNS if state["has_cheap_runs"] else _FIRST_DRAWS
        super().__init__(self._first)
        if state["learnt"] is not None:
            request.learnt[0] = state["learnt"]
        tune = _TUNE_FOR_MANY if biased.ring.plan.has_many_atoms else _TUNE
        study.change(tune=tune, random_seed=int(state["random_seed"]))
        self._starts = state["starts"]

    @property
    def suffix(self) -> str:
        """The end of the names of the folders of all runs in its present bias."""
        return self._wider + f"-evened-{self._n_corrections}" * bool(self._n_corrections)

    def refine(self, goal: float, error_of: Callable[[Fits], float] = _largest_error) -> None:
        """Sample until that error, which is in kT, is within the `goal`."""
        self._goal = goal
        self._error_of = error_of
        self.study.change(starts=self._starts)
        self.study.refine(self, "The profile")

    def runs(self) -> list[Run]:
        self.biased.use(self.numbers)
        return [
            Run(
                "profile" + self.suffix,
                self._n_corrections * 10**6,
                lambda: self.biased.steps,
                self.draws,
            )
        ]

    def read(self, traces: Sequence[Trace]) -> None:
        (trace,) = traces
        biased = self.biased
        scan = smoothness_of(trace, biased.name)
        trusts_forces = biased.is_smooth and not (scan and scan.steps)
        self.fits = Fits(trace, biased.name, biased.grid, self.numbers, trusts_forces)
        self.checked = [checks.in_a_bias(trace, biased.name)]

    def excess(self) -> float:
        fits = self.fits
        assert fits is not None
        is_far = not checks.is_covered(fits) or self._error_of(fits) > 2 * self._goal
        if is_far and (numbers := self._corrected_bias(fits)) is not None:
            self.numbers = numbers
            self._n_corrections += 1
            return self.restart(self._first, "a bias that is more even")
        if not checks.is_covered(fits):
            return _UNCOVERED_GROWTH * (self.draws < _MOST_UNCOVERED * self._first)
        if checks.is_limited_by_cells(fits, self._goal):
            return 0.0
        return (self._error_of(fits) / self._goal) ** 2

    def _corrected_bias(self, fits: Fits) -> np.ndarray | None:
        """Judge by a fixed number of draws, so that a study that resumes finds the same bias."""
        count = _JUDGED * self._first
        if self.draws < count or self._n_corrections == _CORRECTIONS:
            return None
        places = fits.trace.values(self.biased.name + PLACE)[:, :count]
        return evened_out(fits.grid, self.numbers, places.ravel())

    def faults(self, goal: float) -> list[str]:
        if (fits := self.fits) is None:
            return []
        return checks.about_coverage(fits) or checks.about_resolution(fits, goal)

    def result(self, goal: float) -> Profile:
        fits = self.fits
        ring = self.biased.ring
        thermal = 1 / ring.springs.beta
        is_met = bool(fits and checks.is_covered(fits) and _largest_error(fits) <= goal)
        texts = self.faults(goal)
        fields = self.study.outcome("The profile", goal * thermal, is_met, texts, [self])
        if fits:
            spline = {"the spline's resolution": np.ptp(fits.centroid.roughness)}
            fields["widenings"] = widenings_by(fits.centroid.values.error.max(), spline)
        grid = self.biased.grid
        mean, error = above_lowest(fits.centroid if fits else None, grid.points, thermal)
        fields |= {"unit": ring.energy_unit, "_grid": grid, "_fits": fits}
        fields["stops_short"] = self.biased.stops_short
        return Profile(mean=mean, error=error, kT=thermal, **fields)
