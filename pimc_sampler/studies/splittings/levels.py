"""From the weight of twisted rings to the lowest levels, and the result as users get it."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from pimc_sampler.analysis.printing import quantity
from pimc_sampler.analysis.results import StudyResult
from pimc_sampler.methods.tunnelling.basins import Basin
from pimc_sampler.studies.splittings.instantons import InstantonPath
from pimc_sampler.thresholds import NEXT_DOUBLET

# βΔ, beyond which a twist changes no weight that a float could show.
_SATURATED = 50.0


def log_ratio_for(log_gap: float, order: int) -> float:
    """Give ln Z(twisted) / Z(plain), from ln βΔ."""
    # So many wells in a circle have levels as -cos(2πk/order), and Δ parts the lowest two.
    cosines = np.cos(2 * np.pi * np.arange(order) / order)
    gains = np.expm1(math.exp(log_gap) * cosines / (1 - cosines[1]))
    return math.log(cosines @ gains / (order + gains.sum()))


def gap_for(log_ratio: float, order: int) -> float:
    """βΔ. It is infinite if the ratio is 1 or more."""
    if not -700 < log_ratio < log_ratio_for(math.log(_SATURATED), order) - 1e-12:
        return math.inf if log_ratio > -1 else math.nan
    ends = log_ratio - 5, math.log(_SATURATED)
    return math.exp(brentq(lambda x: log_ratio_for(x, order) - log_ratio, *ends))


def sensitivity(log_ratio: float, order: int) -> float:
    """The relative error of the splitting, over that of the ratio."""
    return math.log(gap_for(log_ratio + 1e-4, order) / gap_for(log_ratio, order)) / 1e-4


def upper_share(basin: Basin, route: InstantonPath, n_beads: float) -> float:
    """Estimate the share by which higher doublets raise the splitting of so long a ring."""
    # A vibration widens the splitting as far as the kink's tail runs along it.
    tail = ((route.path[: len(route.path) // 2 + 1] - basin.bottom) @ basin.axes) ** 2
    widening = 1 + NEXT_DOUBLET * route.action * tail.max(axis=0) / tail.sum(axis=1).max()
    populations = np.exp(-n_beads * basin.rates)
    return float(widening @ (populations / (1 - populations)))


@dataclass(frozen=True, kw_only=True)
class Splitting(StudyResult):
    """The result of `tunnelling_splitting`.

    Attributes
    ----------
    mean, error, unit
        The splitting for this number of beads, its standard error, and the ring's unit of energy.
    bead_error, bead_mcse
        The estimated value for this number of beads less the quantum limit, and its own standard
        error. Both are None if there is no estimate.
    n_wells
        The number of wells that the symmetry joins.
    """

    bead_error: float | None
    bead_mcse: float | None
    n_wells: int
    # The energy of 1/cm, in that unit.
    _wavenumber: float | None = field(repr=False)

    def summary(self) -> str:
        text = f"Δ = {quantity(self.mean, self.error, self.unit)}"
        if size := self._wavenumber:
            text += f" ({quantity(self.mean / size, self.error / size, '1/cm')})"
        return f"{text}{self.about_beads(self.bead_error, self.bead_mcse)}, from {self.calls} calls"
