"""A rate and a kinetic isotope effect, as users get them."""

import math
from dataclasses import dataclass, field

import numpy as np

from pimc_sampler.analysis.estimates import quantity, with_error
from pimc_sampler.studies.barriers.profile_result import Profile

APPROXIMATE = (
    "RPMD is itself an approximation, which the error leaves out. On the Eckart barriers it is "
    "from 24% low to 7% high."
)


@dataclass(frozen=True)
class Rate:
    """The result of `reaction_rate`.

    Attributes
    ----------
    mean, error, unit
        The rate, its standard error, and "1/s", or None in reduced units.
    qtst
        The rate if no trajectory came back: that of quantum transition-state theory.
    transmission, transmission_error
        The factor by which the rate is less than that, and its standard error.
    surface
        The value of the coordinate at the dividing surface.
    times, transmissions, time_step
        The transmission against time, and the trajectories' step. Times are in fs with real units.
    profile
        The result of `free_energy_profile` on which it rests.
    calls, reached, warnings
        As for that.
    """

    mean: float
    error: float
    unit: str | None
    profile: Profile
    calls: int
    reached: bool
    warnings: tuple[str, ...]
    qtst: float = math.nan
    transmission: float = math.nan
    transmission_error: float = math.inf
    surface: float = math.nan
    time_step: float = math.nan
    times: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    transmissions: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)

    def __str__(self) -> str:
        return (
            f"k = {quantity(self.mean, self.error, self.unit)}, with a transmission of "
            f"{with_error(self.transmission, self.transmission_error)} at f = {self.surface:.4g}, "
            f"from {self.calls} calls\n{APPROXIMATE}"
        )


@dataclass(frozen=True)
class KineticIsotopeEffect:
    """The result of `kinetic_isotope_effect`. `rates` has the ring's own, and then the other."""

    mean: float
    error: float
    rates: tuple[Rate, Rate]
    calls: int
    reached: bool

    def __str__(self) -> str:
        return f"k/k′ = {with_error(self.mean, self.error)}, from {self.calls} calls\n{APPROXIMATE}"
