"""A vibrational density of states, or an infrared spectrum, to a stated error."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import constants

from pimc_sampler import _checks, thresholds
from pimc_sampler.forces.calculators.properties import PropertyOp
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.real_time.analysis import Analysis, Estimate
from pimc_sampler.studies.real_time.measurements import (
    MOST_NUMBERS,
    POINTS_A_WIDTH,
    REACH,
    PowerSpectrum,
    resolving_time,
)
from pimc_sampler.studies.real_time.model import RealTimeModel
from pimc_sampler.studies.real_time.readings import (
    CalculatorMeans,
    Centroids,
    Reading,
    WithoutDrift,
)
from pimc_sampler.studies.real_time.results import Spectrum
from pimc_sampler.studies.real_time.search import Pilot, TrajectorySearch
from pimc_sampler.studies.real_time.trajectories import Sums
from pimc_sampler.units import UnitSystem

# A spectrum spans at least so many times its resolution.
_FEWEST_WIDTHS = 4
# In 1/cm. A trajectory then lasts half a nanosecond.
_FINEST = 0.1
# Where much of the power lies beyond its reach, a trajectory is read up to so many times as often.
_MOST_STOPS = 4


def vibrational_spectrum(
    q: pt.TensorVariable,
    *,
    resolution: float,
    dipole: BeadFunction | str | None = None,
    up_to: float | None = None,
    method: str = "trpmd",
    error: float = 0.1,
    forces: str = "true",
    tune: int = 1000,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    max_calls: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Spectrum:
    """The vibrational density of states of the ring `q`, or its infrared spectrum.

    Parameters
    ----------
    resolution
        The full width at half height that a sharp line gets. Frequencies are in 1/cm if the ring
        has units, and else angular.
    dipole
        A function from one bead to its dipole, in elementary charges times the ring's length. Or
        "calculator", for the calculator's own.
    up_to
        The highest frequency, by default a quarter above that of the fastest vibration.
    error
        The standard error to reach at every frequency, over the height of the highest peak.
    q, model, method, forces, tune
        As for `time_correlation`.
    random_seed, budget, max_calls, chains, cores, checkpoint, executor, progressbar
        Likewise.

    Returns
    -------
    An object with `frequencies`, `mean`, `error`, `unit` and `peaks`, and the other fields of
    `time_correlation`'s. The area under a band is its number of modes, or its intensity in km/mol.
    """
    goal = _checks.positive("error", error)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    dynamics = RealTimeModel(q, model, method, forces)
    springs = dynamics.ring.springs
    units = dynamics.ring.units
    wavenumber = units.wavenumber if units else 1.0
    width = wavenumber * _checks.positive("resolution", resolution)
    highest = 0.0 if up_to is None else wavenumber * _checks.positive("up_to", up_to)
    if units and resolution < _FINEST:
        raise ValueError(f"{resolution=} is below the limit of {_FINEST} 1/cm. Give a coarser one.")
    dynamics.note(resolution=resolution, up_to=up_to or 0)

    with study:
        reading = _dipole_of(dynamics, dipole)
        pilot = Pilot(dynamics, study, tune)
        frequency = max(pilot.frequency, highest / REACH, _FEWEST_WIDTHS * width)
        if reading and pilot.trace and pilot.drifts.any():
            bead = pilot.trace.values(dynamics.q.name)[0, -1, 0]
            reading = WithoutDrift(reading, springs, pilot.drifts, bead)
        reading = reading or Centroids(springs.mass, pilot.drifts, np.sqrt(springs.mass))
        lengths = frequency, resolving_time(width), highest or REACH * frequency
        if lengths[-1] / width > MOST_NUMBERS / POINTS_A_WIDTH:
            raise ValueError(
                f"{resolution=} up to {lengths[-1] / wavenumber:.3g} makes over {MOST_NUMBERS} "
                "frequencies, which is the limit. Give a coarser one, or a lower up_to."
            )
        analysis = _Spectrum(PowerSpectrum(reading, *lengths), _MOST_STOPS * frequency)
        search = TrajectorySearch(dynamics, study, pilot, analysis, goal)

    frequencies = analysis.measurement.frequencies / wavenumber
    numbers = np.outer([np.nan, np.inf], np.ones(len(frequencies)))
    if sums := search.sums:
        numbers[:] = analysis.estimate(sums).values.mean, analysis.error(sums)
        if analysis.is_too_short(sums, goal):  # a budget has ended before the next stage
            numbers[1] = np.inf
    factor, unit = _intensity(units) if dipole is not None else (1.0, "cm" if units else None)
    mean, noise = springs.beta * wavenumber * factor * numbers
    fields = search.result([])
    result = Spectrum(frequencies=frequencies, mean=mean, error=noise, unit=unit, **fields)
    return announced(result)


def _dipole_of(dynamics: RealTimeModel, dipole: Any) -> Reading | None:
    """Positions are not wrapped into a period for it, or it would jump."""
    dynamics.note(dipole=dipole is not None)
    if dipole is None:
        return None
    if callable(dipole):
        return dynamics.reading({"dipole": dipole}, wraps=False)
    if not isinstance(dipole, str) or dipole != "calculator":
        raise TypeError(
            f"dipole={_checks.show(dipole)} is not allowed. Give a function of one bead, or "
            '"calculator" for the calculator\'s own.'
        )
    ring = dynamics.ring
    op = PropertyOp("dipole", "dipole", ring.forces, ring.closed_start)
    return CalculatorMeans(op, ring.path)


def _intensity(units: UnitSystem | None) -> tuple[float, str | None]:
    """Give the intensity and unit of a band whose dipole has a slope of 1 along its normal mode."""
    if units is None:
        return 1.0, None
    per_mass = constants.N_A * constants.e**2 / (12 * constants.epsilon_0 * constants.c**2)
    return per_mass / units.mass.si / constants.kilo, "km cm/mol"


@dataclass
class _Spectrum(Analysis):
    measurement: PowerSpectrum
    highest_frequency: float
    change = "trajectories that are read {} times as often"

    def is_too_short(self, sums: Sums, goal: float) -> bool:
        """Power beyond the reach of the readings would show up at lower frequencies."""
        total, beyond = sums.fine.mean[-2:]
        return bool(beyond > thresholds.MOST_BEYOND_REACH * total)

    def lengthen(self, sums: Sums) -> int:
        if (frequency := 2 * self.measurement.frequency) > self.highest_frequency:
            raise ValueError(
                "Much of the spectrum lies far above the fastest vibration, so the dipole jumps, "
                "as it does when atoms are wrapped into a box. Give a continuous one, or raise "
                "up_to."
            )
        self.measurement = replace(self.measurement, frequency=frequency)
        return 1

    def estimate(self, sums: Sums) -> Estimate:
        return Estimate.of(sums, lambda x: x[:, :-2])

    def scale(self, sums: Sums) -> float:
        return sums.fine.mean[:-2].max()
