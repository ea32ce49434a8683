"""Free energies by integration over the masses.

d ln Z / d ln m = β⟨K⟩ for each coordinate. The path is straight in y = 1/√m, along which the
integrand is nearly flat, and which reaches the classical limit at y = 0.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler._checks import warn_of
from pimc_sampler.analysis.estimates import (
    ThermalAverage,
    bead_note,
    beyond_noise,
    quantity,
    with_error,
)
from pimc_sampler.averages import averaged
from pimc_sampler.catalogue import findings
from pimc_sampler.estimators.energies import weighted_kinetic_energy
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.steps.pmm_langevin import PMMLangevin
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.series import Member, RunSeries, distinct

# Gauss's rules, each of which is checked against the one before. All share the middle point.
_ORDERS = (1, 3, 5, 9, 17)
_SLOPE = "d ln Z"


@dataclass(frozen=True)
class IsotopeEffect:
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

    mean: float
    reduced: float
    error: float
    mcse: float
    bead_error: float | None
    points: dict[float, ThermalAverage]
    bead_mcse: float | None = None

    def __str__(self) -> str:
        beads = bead_note(self.bead_error, self.bead_mcse)
        whole, reduced = (with_error(x, self.error) for x in (self.mean, self.reduced))
        return f"ln(Z′/Z) = {whole}, reduced = {reduced}{beads} ({len(self.points)} masses)"


@dataclass(frozen=True)
class FreeEnergy:
    """The result of `quantum_free_energy`. Its fields are like those of `IsotopeEffect`."""

    mean: float
    error: float
    bead_error: float | None
    unit: str | None
    bead_mcse: float | None = None

    def __str__(self) -> str:
        value = quantity(self.mean, self.error, self.unit)
        return f"quantum free energy = {value}{bead_note(self.bead_error, self.bead_mcse)}"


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
    replicas
        As for `PMMLangevin`.

    Returns
    -------
    An object with `mean`, `reduced`, `error`, `mcse`, `bead_error`, `bead_mcse` and `points`.
    """
    isolated = IsolatedRing(q, model)
    old = isolated.ring.springs.mass
    new = isolated.masses(mass)
    if np.array_equal(old, new):
        return IsotopeEffect(0.0, 0.0, 0.0, 0.0, 0.0, {}, 0.0)
    series = RunSeries(draws, tune, chains, cores, random_seed, checkpoint, executor, progressbar)
    points: dict[float, ThermalAverage] = {}
    found = []
    for coarse, fine in zip(_ORDERS, _ORDERS[1:], strict=False):
        members = {
            t: Member(
                f"mass-{t:.6f}", round(t * 1e6), partial(_step_at, isolated, new, t, replicas)
            )
            for t in _rule(fine)
            if t not in points
        }
        for t, trace in series.run(members).items():
            _, points[t] = pair = averaged(trace, _SLOPE)
            found += findings(trace, [pair])
        reduced, rough = (_integral(points, n, "mean") for n in (fine, coarse))
        mcse = _error_of_integral(points, fine, "mcse")
        old_rule = _rule(coarse)
        new_rule = _rule(fine)
        noise = np.linalg.norm(
            [(new_rule.get(t, 0) - old_rule.get(t, 0)) * x.mcse for t, x in points.items()]
        )
        # What noise alone would not explain of their difference.
        quadrature = beyond_noise(reduced - rough, noise)
        if quadrature <= mcse + noise + 1e-5 * abs(reduced):
            break
    warn_of(distinct(found))
    known = all(points[t].bead_error is not None for t in _rule(fine))
    return IsotopeEffect(
        reduced + float(np.sum(np.log(new / old)) / 2),
        reduced,
        float(np.hypot(mcse, quadrature)),
        mcse,
        _integral(points, fine, "bead_error") if known else None,
        dict(sorted(points.items())),
        _error_of_integral(points, fine, "bead_mcse") if known else None,
    )


def quantum_free_energy(q: pt.TensorVariable, **options: Any) -> FreeEnergy:
    """The free energy of the ring `q`, less that of classical atoms in the same potential.

    Parameters
    ----------
    q, **options
        As for `isotope_effect`, which it calls with infinite masses.

    Returns
    -------
    An object with `mean`, `error`, `bead_error`, `bead_mcse` and `unit`, in the ring's unit.
    """
    effect = isotope_effect(q, np.inf, **options)
    ring = ring_of(q)
    beta = ring.springs.beta
    unit = ring.units.energy.name if ring.units else None
    beads, noise = (x and x / beta for x in (effect.bead_error, effect.bead_mcse))
    return FreeEnergy(effect.reduced / beta, effect.error / beta, beads, unit, noise)


def _rule(order: int) -> dict[float, float]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return {round(float(x + 1) / 2, 14): float(w) / 2 for x, w in zip(nodes, weights, strict=True)}


def _integral(points: dict[float, ThermalAverage], order: int, field: str) -> float:
    return float(sum(w * getattr(points[t], field) for t, w in _rule(order).items()))


def _error_of_integral(points: dict[float, ThermalAverage], order: int, field: str) -> float:
    return float(np.linalg.norm([w * getattr(points[t], field) for t, w in _rule(order).items()]))


def _step_at(isolated: IsolatedRing, new: np.ndarray, share: float, replicas: int) -> Any:
    springs = isolated.ring.springs
    start = springs.mass**-0.5
    end = new**-0.5
    here = start + share * (end - start)
    with pm.Model(model=None):
        q = isolated.register(here**-2.0)
        weighted_kinetic_energy(_SLOPE, q, np.asarray(2 * springs.beta * (start - end) / here))
        return PMMLangevin(replicas=replicas)
