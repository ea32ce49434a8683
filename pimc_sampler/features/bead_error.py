"""The ring's own error in an average, from the terms that the sampler recorded with each draw."""

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage, plain_number, standard_error
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.springs import MAX_BEADS

# The heat capacity's is noisy, and is given only if it is this many errors from zero.
_RESOLVED = 5.0


def bead_error(trace: Trace, name: str, values: np.ndarray) -> np.ndarray | None:
    """A(N) - A(∞). See `Action.bead_terms`."""
    series = bead_error_series(trace, name, values)
    return None if series is None else plain_number(series.mean(axis=(0, 1)))


def bead_error_series(trace: Trace, name: str, values: np.ndarray) -> np.ndarray | None:
    """Its mean is the bead error."""
    weighted = trace.statistic(name + _names.WEIGHTED_BEAD_TERMS)
    terms = trace.statistic(name + _names.BEAD_TERMS) if weighted is None else weighted
    if terms is None or trace.signs is not None:
        return None
    flat = values.reshape(*values.shape[:2], -1)
    weight, shift, partner = np.split(terms, [1, 1 + flat.shape[-1]], axis=-1)
    series = _centred(weight) * _centred(partner if partner.size else flat) - shift
    if weighted is not None:
        series /= 3 * weight.mean()
    return series.reshape(values.shape)


def heat_capacity_bead_error(trace: Trace, name: str) -> float | None:
    """With D = d/d log β, it is (D² - D)⟨U⟩, where DU = 3U."""
    terms = trace.statistic(name + _names.BEAD_TERMS)
    if terms is None:
        return None
    weight, first, second = np.moveaxis(_centred(terms), -1, 0)
    series = 6 * terms[..., 0] + weight * (_centred(first**2) - 5 * first - second)
    mean = float(series.mean())
    return mean if abs(mean) > _RESOLVED * standard_error(series) else None


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=(0, 1))


def excess(average: ThermalAverage) -> float:
    """The largest ratio of an entry's bead error to its error bar. 0 if there is no estimate."""
    if average.bead_error is None:
        return 0.0
    error, mcse = abs(np.asarray(average.bead_error)), np.asarray(average.mcse)
    varies = mcse > 1e-12 * abs(np.asarray(average.mean))
    return float(np.max(error / np.where(varies, mcse, np.inf), initial=0.0))


def beads_for(ring: RingRecord, shrink: float) -> int:
    """The power of two at which the ring's error is smaller by `shrink`."""
    needed = ring.springs.n_beads * shrink ** (1 / ring.error_powers[0])
    return min(2 ** int(np.ceil(np.log2(max(needed, 1)))), MAX_BEADS)
