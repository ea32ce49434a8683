"""A rate and a kinetic isotope effect, as users get them."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pimc_sampler.analysis.printing import quantity, with_error
from pimc_sampler.analysis.results import StudyResult
from pimc_sampler.reporting import markup
from pimc_sampler.studies.barriers.plots import plot_transmission
from pimc_sampler.studies.barriers.profile_result import Profile

_MASSES = ("own masses", "other masses")
APPROXIMATE = (
    "RPMD is itself an approximation, which the error leaves out. On the Eckart barriers it is "
    "from 24% low to 7% high."
)


@dataclass(frozen=True, kw_only=True)
class Rate(StudyResult):
    """The result of `reaction_rate`.

    Attributes
    ----------
    mean, error, unit
        The rate, its standard error, and "1/s", or None in reduced units.
    qtst, qtst_error
        The rate if no trajectory came back, which is that of quantum transition-state theory, and
        its standard error. It stands even where the transmission has no plateau, and `mean` is NaN.
    transmission, transmission_error
        The factor by which the rate is less than that, and its standard error.
    surface
        The value of the coordinate at the dividing surface.
    times, transmissions, time_step
        The transmission against time, and the trajectories' step. Times are in fs with real units.
    profile
        The result of `free_energy_profile` on which it rests.
    """

    profile: Profile
    qtst: float = math.nan
    qtst_error: float = math.inf
    transmission: float = math.nan
    transmission_error: float = math.inf
    surface: float = math.nan
    time_step: float = math.nan
    times: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    transmissions: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)

    @property
    def profiles(self) -> dict[str, Profile]:
        return self.profile.profiles

    def sections(self) -> list[tuple[str, str, str]]:
        rows = [
            ["rate", quantity(self.mean, self.error, self.unit)],
            ["if no trajectory came back", quantity(self.qtst, self.qtst_error, self.unit)],
            ["transmission", with_error(self.transmission, self.transmission_error)],
            ["dividing surface", f"{self.surface:.4g}"],
        ]
        plot = markup.image("Transmission", partial(plot_transmission, self))
        table = markup.table(["quantity", "value"], rows)
        return [("Rate", "", table + plot), *self.profile.sections()]

    def summary(self) -> str:
        if math.isnan(self.mean):
            qtst = quantity(self.qtst, self.qtst_error, self.unit)
            return (
                f"k is unknown, and QTST gives {qtst}, from {self.calls} calls{self.about_beads()}"
            )
        return (
            f"k = {quantity(self.mean, self.error, self.unit)}, with a transmission of "
            f"{with_error(self.transmission, self.transmission_error)} at f = {self.surface:.4g}, "
            f"from {self.calls} calls{self.about_beads()}\n{APPROXIMATE}"
        )


@dataclass(frozen=True, kw_only=True)
class KineticIsotopeEffect(StudyResult):
    """The result of `kinetic_isotope_effect`. `rates` has the ring's own, and then the other."""

    rates: tuple[Rate, Rate]

    @property
    def profiles(self) -> dict[str, Profile]:
        return {label: rate.profile for label, rate in zip(_MASSES, self.rates, strict=True)}

    def sections(self) -> list[tuple[str, str, str]]:
        labelled = zip(_MASSES, self.rates, strict=True)
        return [(x, label, html) for label, rate in labelled for x, _, html in rate.sections()]

    def summary(self) -> str:
        ratio = with_error(self.mean, self.error)
        return f"k/k′ = {ratio}, from {self.calls} calls{self.about_beads()}\n{APPROXIMATE}"
