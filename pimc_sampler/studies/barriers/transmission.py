"""The transmission coefficient, with a time step and a length that are checked on the way."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pimc_sampler.analysis.estimates import beyond_noise
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.studies.barriers.bias import with_window
from pimc_sampler.studies.barriers.checks import in_a_bias
from pimc_sampler.studies.barriers.fits import Fits
from pimc_sampler.studies.barriers.flux import DividingSurface, Flux
from pimc_sampler.studies.barriers.profiles import ProfileSearch
from pimc_sampler.studies.barriers.recrossing import (
    RECROSSINGS,
    Pairs,
    Recrossings,
    Shooting,
    ShootingLangevin,
)
from pimc_sampler.studies.barriers.step import BiasedLangevin
from pimc_sampler.studies.search import Run, Search
from pimc_sampler.thresholds import LEAST_UNREACTED, LIKELY, MINOR_SHARE, SURELY

# The profile's share of a rate's error: its aim, and the most that the transmission makes up for.
PROFILE_SHARE = 0.7
_MOST_SHARE = 0.8
# A chain's first pairs.
_FIRST_PAIRS = 16
_MOST_DOUBLINGS = 4
_MOST_HALVINGS = 4
# Trajectories are too short if this share of the pairs ends within so many widths of the window.
_LINGERING = (0.25, 4.0)
_MOST_FAILURES = 0.02
# It takes some 1/κ pairs to see one crossing, so a transmission below 0.002 is given up.
_MOST_IN_VAIN = 4096


class TransmissionSearch(Search):
    """The search for κ, planned on an early profile's `fits`, which a resumed study meets too."""

    def __init__(self, profile: ProfileSearch, fits: Fits, rough: DividingSurface) -> None:
        self._profile = profile
        self._biased = profile.biased
        self._rough = rough
        self._window = rough.window()
        self._number = round(1000 * (rough.place - fits.grid.low) / np.ptp(fits.grid.points))
        speed = float(np.sqrt(np.nanmedian(fits.samples.mobility) / fits.ring.springs.beta))
        times = rough.duration(speed), rough.frequency(speed)
        self._shooting = Shooting(*times, 0, self._window, rough.intermediates())
        self._doublings = 0
        super().__init__(_FIRST_PAIRS)
        # The relative errors that are wanted of the rate, and left for the transmission.
        self._rate_goal = self._goal = np.inf
        self.flux: Flux | None = None

    def profile_error(self, fits: Fits) -> float:
        """The relative error that the rate would have from that profile."""
        surface = replace(self._rough, curve=fits.centroid)
        return replace(self.flux, surface=surface).profile_error if self.flux else surface.error

    def refine(self, fits: Fits, goal: float) -> None:
        """Sample until the rate's relative error, the `fits`' included, is within the `goal`."""
        self._surface = replace(self._rough, curve=fits.centroid)
        self._rate_goal = goal
        if self.flux:
            self.flux = replace(self.flux, surface=self._surface)
        self._profile.study.refine(self, "The transmission")

    @cached_property
    def _steps(self) -> tuple[BiasedLangevin, Any]:
        return self._biased.new_steps(ShootingLangevin)

    def runs(self) -> list[Run]:
        step, steps = self._steps
        step.part(Recrossings).shooting = self._shooting
        self._biased.use(with_window(self._profile.numbers, self._window))
        labels = self._number, self._doublings, self._shooting.halvings
        number = 1 + int(np.dot(labels, [100, 10, 1]))
        folder = "recrossings-{}-{}-{}".format(*labels) + self._profile.suffix
        return [Run(folder, number, lambda: steps, self.draws)]

    def read(self, traces: Sequence[Trace]) -> None:
        (trace,) = traces
        pairs = Pairs.of(trace.stats[self._biased.name + RECROSSINGS].values)
        pairs = pairs._replace(place=self._biased.flattener.place_of(pairs.place))
        self.flux = Flux(self._surface, pairs, self._shooting.duration)
        self.checked = [in_a_bias(trace, self._biased.name)]

    def excess(self) -> float:
        if self._found.pairs.place.shape[1] < _FIRST_PAIRS:
            return np.inf
        spent = min(self._found.profile_error, _MOST_SHARE * self._rate_goal)
        self._goal = np.sqrt(self._rate_goal**2 - spent**2)
        shooting = self._shooting
        if self._has_long_steps and shooting.halvings < _MOST_HALVINGS:
            self._shooting = shooting._replace(halvings=shooting.halvings + 1)
            return self.restart(_FIRST_PAIRS, "a shorter time step")
        if self._lacks_plateau and self._can_be_longer:
            self._shooting = shooting._replace(duration=2 * shooting.duration)
            self._doublings += 1
            return self.restart(_FIRST_PAIRS, "longer trajectories")
        if self._lacks_plateau or self._has_long_steps or self._is_hopeless:
            return 0.0
        excess = (self.error / self._goal) ** 2
        return max(excess, 1.01) if self._is_unmeasured else excess

    @property
    def _found(self) -> Flux:
        assert self.flux is not None
        return self.flux

    @property
    def error(self) -> float:
        """The transmission's relative error, with any drift or step error beyond the noise."""
        flux = self._found
        mean, error = flux.transmission
        changes = flux.drift, flux.step_error
        parts = [error, *(beyond_noise(change, LIKELY * noise) for change, noise in changes)]
        return float(np.linalg.norm(parts) / mean) if mean > 0 else np.inf

    def _matters(self, change: tuple[float, float]) -> bool:
        minor = MINOR_SHARE * self._goal * self._found.transmission[0]
        return abs(change[0]) > max(SURELY * change[1], minor)

    @property
    def _has_long_steps(self) -> bool:
        failed = np.isnan(self._found.pairs.crossed[..., -1]).mean()
        return bool(failed > _MOST_FAILURES) or self._matters(self._found.step_error)

    @property
    def _lacks_plateau(self) -> bool:
        flux = self._found
        share, widths = _LINGERING
        lingers = np.mean(flux.pairs.escape < widths * self._window.stiffness**-0.5) > share
        is_spent = flux.unreacted[-1] < LEAST_UNREACTED
        lingers |= np.mean(flux.pairs.escape < 0) > MINOR_SHARE * self._goal
        return bool(lingers or is_spent or self._matters(flux.drift))

    @property
    def has_plateau(self) -> bool:
        """Whether the transmission has a value that its length and its time step do not decide."""
        return not (self._lacks_plateau or self._has_long_steps)

    @property
    def _can_be_longer(self) -> bool:
        is_early = self._found.unreacted[-1] ** 2 > LEAST_UNREACTED
        return bool(is_early and self._doublings < _MOST_DOUBLINGS)

    @property
    def _is_unmeasured(self) -> bool:
        mean, error = self._found.transmission
        return mean < SURELY * error

    @property
    def _is_hopeless(self) -> bool:
        return self._is_unmeasured and self._found.pairs.place.size >= _MOST_IN_VAIN

    def faults(self) -> list[str]:
        if (flux := self.flux) is None:
            return []
        texts = []
        mean, error = flux.transmission
        if self._is_unmeasured:
            texts.append(
                f"The transmission is too small to measure: it is below "
                f"{max(mean, 0) + 2 * error:.1g}, and the rate is only bounded by that. Nearly "
                "every trajectory turns back, so choose an f that follows the reaction better."
            )
        if self._lacks_plateau:
            texts.append(
                "The transmission has no plateau, so only qtst is given. The barrier may be too "
                "low, or nothing may take up the energy of a ring that has crossed it, or an "
                "intermediate may hold it. Look at the result's transmissions."
            )
        if self._has_long_steps:
            texts.append(
                "The recrossing trajectories fail, or depend on their time step, even at a "
                f"{2**self._shooting.halvings}th of the first. Check that the forces are smooth."
            )
        return texts
