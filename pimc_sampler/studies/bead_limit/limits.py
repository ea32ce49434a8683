"""The quantum limit from one bead count, or from two, with all its errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.bead_count import BeadCount, harmonic_guess
from pimc_sampler.diagnostics.bead_error import BeadError
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.discontinuities import SlowTrotterError, error_law
from pimc_sampler.diagnostics.mixing import about_mixing
from pimc_sampler.studies.bead_limit.models import Quantity
from pimc_sampler.studies.search import Checked
from pimc_sampler.thresholds import (
    BEAD_ERROR_LEFT,
    LEAST_ESS_TO_STOP,
    RICHARDSON_LEFT,
    TOLERATED_ERROR,
)

# In its own errors: a smaller bead error may be noise, and is no reason to add beads.
_SIGNIFICANT = 2.5
# The checks on an error that a limit has taken off.
REMOVED = (BeadError, SlowTrotterError)


@dataclass(frozen=True)
class Limit:
    """A limit has its bead error `gap` taken off, unless that follows no power and is a bound."""

    trace: Trace
    series: Series
    average: ThermalAverage
    gap: Any
    gap_mcse: Any
    mcse: Any
    systematic_share: float
    # The run with half the beads, and its series and average, if the gap comes from that.
    halved: tuple[Trace, Series, ThermalAverage] | None = None

    @property
    def mean(self) -> Any:
        return self.average.mean - self.gap * error_law(self.trace)[1]

    def _systematic(self, n_errors: float) -> Any:
        beyond_noise = np.square(self.gap) - np.square(n_errors * self.gap_mcse)
        return self.systematic_share * np.sqrt(np.maximum(beyond_noise, 0.0))

    @property
    def systematic(self) -> Any:
        """The error that only more beads would shrink, as far as it is sure."""
        return self._systematic(_SIGNIFICANT)

    @property
    def error(self) -> Any:
        return np.hypot(self.mcse, self._systematic(1.0))

    @property
    def is_mixed(self) -> bool:
        if self.halved and about_mixing(*self.halved[1:]):
            return False
        return not about_mixing(self.series, self.average, LEAST_ESS_TO_STOP)

    def fewest_beads(self) -> int:
        """The count from which the leading term in 1/N can be trusted, or 0 if it has that."""
        guesses = filter(None, (harmonic_guess(self.trace, x) for x in self.trace.rings))
        return max((count // 2 for error, count in guesses if error > TOLERATED_ERROR), default=0)

    @property
    def checked(self) -> list[Checked]:
        """The bead error has been taken off, and only the longer ring must be near the limit."""
        checked = [Checked(self.trace, [(self.series, self.average)], REMOVED)]
        if self.halved:
            checked.append(Checked(self.halved[0], [self.halved[1:]], [*REMOVED, BeadCount]))
        return checked


def from_one_ring(trace: Trace, wanted: Quantity) -> Limit | None:
    """Take the recorded bead error off an average, or give None if the sampler recorded none."""
    series, average = wanted.averaged(trace)
    if (noise := average.bead_mcse) is None:
        return None
    mcse = np.hypot(average.mcse, noise)
    return Limit(trace, series, average, average.bead_error, noise, mcse, BEAD_ERROR_LEFT)


def from_two_rings(trace: Trace, halved: Trace, wanted: Quantity) -> Limit:
    """Extrapolate from a ring and one with half its beads, by Richardson's rule."""
    series, fine = wanted.averaged(trace)
    short, coarse = wanted.averaged(halved)
    powers, follows_powers = error_law(trace)
    weight = 1 / (2 ** powers[0] - 1)
    mcse = np.hypot((1 + weight) * fine.mcse, weight * coarse.mcse)
    noise = weight * np.hypot(fine.mcse, coarse.mcse)
    gap = weight * (coarse.mean - fine.mean)
    share = RICHARDSON_LEFT / min(weight, 1.0)
    if not follows_powers:
        mcse = np.hypot(fine.mcse, noise)
        share = 1.0
    return Limit(trace, series, fine, gap, noise, mcse, share, (halved, short, coarse))
