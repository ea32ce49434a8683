"""Free energies by integration over the masses.

d ln Z / d ln m = β⟨K⟩ for each coordinate. The path is straight in y = 1/√m, along which the
integrand is nearly flat, and which reaches the classical limit at y = 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks, thresholds
from pimc_sampler.analysis.estimates import ThermalAverage, beyond_noise
from pimc_sampler.analysis.printing import quantity, with_error
from pimc_sampler.analysis.results import StudyResult, widenings_by
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.averages import averaged
from pimc_sampler.diagnostics.mixing import about_mixing
from pimc_sampler.estimators.energies import weighted_kinetic_energy
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.steps.pmm_langevin import PMMLangevin
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.search import Checked, Hopeless, Run, Search

# Gauss's rules, each of which is checked against the one before. All share the middle point.
_ORDERS = (1, 3, 5, 9, 17)
_SLOPE = "d ln Z"
# A chain's first draws on the way to an error: if they are cheap, and if they are dear.
_FIRST_DRAWS = (400, 48)


@dataclass(frozen=True, kw_only=True)
class IsotopeEffect(StudyResult):
    """The result of `isotope_effect`.

    Attributes
    ----------
    mean, reduced
        ln(Z′/Z), and the same less its classical part, Σ ½ ln(m′/m) over the coordinates.
    error, mcse
        The error of both, and the part of it that is from sampling and not from the quadrature.
    bead_error, bead_mcse
        Their value for this number of beads less the quantum limit, and its error. Or None.
    points
        The integrand, by the share of the way in 1/√m.
    """

    reduced: float
    mcse: float
    bead_error: float | None
    points: dict[float, ThermalAverage]
    bead_mcse: float | None

    def summary(self) -> str:
        beads = self.about_beads(self.bead_error, self.bead_mcse)
        whole, reduced = (with_error(x, self.error) for x in (self.mean, self.reduced))
        return f"ln(Z′/Z) = {whole}, reduced = {reduced}{beads} ({len(self.points)} masses)"


@dataclass(frozen=True, kw_only=True)
class FreeEnergy(StudyResult):
    """The result of `quantum_free_energy`. Its fields are like those of `IsotopeEffect`."""

    bead_error: float | None
    bead_mcse: float | None

    def summary(self) -> str:
        value = quantity(self.mean, self.error, self.unit)
        return f"quantum free energy = {value}{self.about_beads(self.bead_error, self.bead_mcse)}"


def isotope_effect(
    q: pt.TensorVariable,
    mass: ArrayLike,
    *,
    random_seed: int | np.random.Generator | None = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    replicas: int = 1,
    model: pm.Model | None = None,
    error: float | None = None,
    budget: float | None = None,
    max_calls: int | None = None,
) -> IsotopeEffect:
    """ln(Z′/Z), where Z′ is the partition function of the ring `q` with other masses.

    Parameters
    ----------
    q, model
        The ring, and its model if that has been transformed since the ring was made.
    mass
        The new masses, shaped like a ring's `mass`. `np.inf` is the classical limit.
    random_seed, draws, tune, chains, cores, checkpoint, executor, progressbar
        As for `run`, for each of the masses on the way. More are added until the quadrature's
        error is below the sampling error.
    error
        The standard error to reach. With it, the study picks the draws itself.
    budget, max_calls
        As for `converge`. The masses share them equally.
    replicas
        As for `PMMLangevin`.

    Returns
    -------
    A study's result, which also has `reduced`, `mcse`, `bead_error`, `bead_mcse` and `points`.
    """
    goal = None if error is None else _checks.positive("error", error)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    study.change(tune=tune)
    isolated = IsolatedRing(q, model)
    plan = isolated.ring.plan
    draws = _checks.whole("draws", draws, thresholds.FEWEST_DRAWS)
    draws = draws if goal is None else _FIRST_DRAWS[plan.saves_calls or plan.has_many_atoms]
    search = _MassSearch(isolated, isolated.masses(mass), replicas, draws, goal)
    with study:
        if search.has_work:
            study.refine(search, "ln(Z′/Z)")
    return announced(search.result(study))


class _MassSearch(Search):
    """The search for ln(Z′/Z). It adds masses until the quadrature is good, and then draws."""

    most_growth = 8.0

    def __init__(
        self, isolated: IsolatedRing, new: np.ndarray, replicas: int, draws: int, goal: float | None
    ) -> None:
        super().__init__(draws)
        self._old = isolated.ring.springs.mass
        self._new = new
        self._step_at = cache(partial(_step_at, isolated, new, replicas))
        self._goal = goal
        self._asked = draws
        self.is_steady = goal is not None
        self.has_work = not np.array_equal(self._old, new)
        # The place in `_ORDERS` of the finer rule: for the next stage, and for the last one read.
        self._level = 1
        self._rules: list[dict[float, float]] = [{}, {}]
        self._points: dict[float, ThermalAverage] = {}

    @property
    def _shares(self) -> list[float]:
        return list(_rule(_ORDERS[self._level]) | _rule(_ORDERS[self._level - 1]))

    def runs(self) -> list[Run]:
        return [
            Run(f"mass-{t:.6f}", round(t * 1e6), partial(self._step_at, t), self.draws)
            for t in self._shares
        ]

    def read(self, traces: Sequence[Trace]) -> None:
        self._rules = [_rule(_ORDERS[self._level]), _rule(_ORDERS[self._level - 1])]
        self.checked = [Checked(trace, [averaged(trace, _SLOPE)]) for trace in traces]
        self._points |= {t: x.average for t, x in zip(self._shares, self.checked, strict=True)}

    def _terms(self, field: str, rule: dict[float, float]) -> np.ndarray:
        return np.array([weight * getattr(self._points[t], field) for t, weight in rule.items()])

    def _errors(self) -> tuple[float, float, float]:
        """Give the errors of sampling and of the quadrature, and the noise of the latter."""
        fine, coarse = self._rules
        change = {t: fine.get(t, 0.0) - coarse.get(t, 0.0) for t in fine | coarse}
        mcse, noise = (float(np.linalg.norm(self._terms("mcse", x))) for x in (fine, change))
        return mcse, float(beyond_noise(self._terms("mean", change).sum(), noise)), noise

    def excess(self) -> float:
        mcse, quadrature, noise = self._errors()
        reduced = self._terms("mean", self._rules[0]).sum()
        harmless = 1e-5 * abs(reduced) if self._goal is None else self._goal / 2
        is_coarse = quadrature > mcse + noise + harmless
        if is_coarse and self._level + 1 < len(_ORDERS):
            self._level += 1
            cost = len(self._shares) / len(self.checked)
            self.restart(self.draws, f"{_ORDERS[self._level]} masses", cost)
            return (mcse / self._goal) ** 2 if self._goal else self._asked / self.draws
        if self._goal is None:
            return 0.0
        if is_coarse and quadrature > self._goal:
            raise Hopeless(f"{_ORDERS[-1]} masses do not resolve the integrand")
        is_mixed = not any(about_mixing(*pair) for x in self.checked for pair in x.averages)
        return self.unless_unmixed((mcse**2 + quadrature**2) / self._goal**2, is_mixed)

    def result(self, study: Study) -> IsotopeEffect:
        fine = self._rules[0]
        mcse, quadrature, _ = self._errors()
        reduced = float(self._terms("mean", fine).sum())
        bead_error = bead_mcse = None
        if self.has_work and not fine:
            reduced = math.nan
            mcse = math.inf
        elif all(self._points[t].bead_error is not None for t in fine):
            bead_error = float(self._terms("bead_error", fine).sum())
            bead_mcse = float(np.linalg.norm(self._terms("bead_mcse", fine)))
        error = math.hypot(mcse, quadrature)
        of_points = sorted(x for t in fine for x in self._points[t].widenings.items())
        return IsotopeEffect(
            mean=reduced + float(np.sum(np.log(self._new / self._old)) / 2),
            reduced=reduced,
            error=error,
            unit=None,
            mcse=mcse,
            bead_error=bead_error,
            bead_mcse=bead_mcse,
            points=dict(sorted(self._points.items())),
            widenings=dict(of_points) | widenings_by(mcse, {"the quadrature": quadrature}),
            **study.outcome("ln(Z′/Z)", self._goal, error <= (self._goal or math.inf)),
        )


def quantum_free_energy(q: pt.TensorVariable, **options: Any) -> FreeEnergy:
    """The free energy of the ring `q`, less that of classical atoms in the same potential.

    Parameters
    ----------
    q, **options
        As for `isotope_effect`, which it calls with infinite masses. An `error` is in the ring's
        unit of energy.

    Returns
    -------
    A study's result in the ring's unit of energy, which also has `bead_error` and `bead_mcse`.
    """
    ring = ring_of(q)
    beta = ring.springs.beta
    if options.get("error") is not None:
        options["error"] = beta * _checks.positive("error", options["error"])
    effect = isotope_effect(q, np.inf, **options)
    shared = {x.name: getattr(effect, x.name) for x in fields(FreeEnergy)}
    shared |= {x: shared[x] and shared[x] / beta for x in ("error", "bead_error", "bead_mcse")}
    shared["unit"] = ring.energy_unit
    shared["mean"] = effect.reduced / beta
    return FreeEnergy(**shared)


def _rule(order: int) -> dict[float, float]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return {round(float(x + 1) / 2, 14): float(w) / 2 for x, w in zip(nodes, weights, strict=True)}


def _step_at(isolated: IsolatedRing, new: np.ndarray, replicas: int, share: float) -> Any:
    springs = isolated.ring.springs
    start = springs.mass**-0.5
    end = new**-0.5
    here = start + share * (end - start)
    with pm.Model(model=None):
        q = isolated.register(here**-2.0)
        weighted_kinetic_energy(_SLOPE, q, np.asarray(2 * springs.beta * (start - end) / here))
        return PMMLangevin(replicas=replicas)
