"""Whether the draws resolve a momentum distribution."""

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity
from pimc_sampler.methods.wells.visits import wells_of
from pimc_sampler.periodic import nearest_image
from pimc_sampler.thresholds import LEAST_FIRST_END, LEAST_OPEN_PATHS, NEGLIGIBLE_END


class Momenta(Check):
    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        is_momentum = series.estimator + _names.END_TO_END in trace.posterior
        return _about_opened_paths(trace, series.estimator) if is_momentum else []


def _about_opened_paths(trace: Trace, name: str) -> list[Finding]:
    weights = trace.values(name + _names.END_TO_END)
    weights = weights.reshape(-1, weights.shape[-1])
    ends = np.concatenate([[1.0], weights.mean(axis=0)])
    if ends[1] < LEAST_FIRST_END:
        text = (
            f"{name!r} is broader than its grid foresaw, so it would be wrong. Start the ring in "
            "its well, or give momenta= that reach further."
        )
        return [Finding(text, Severity.FATAL)]
    with np.errstate(all="ignore"):
        is_noisy = weights.sum(axis=0) ** 2 < LEAST_OPEN_PATHS * np.sum(weights**2, axis=0)
    # What N(u) still was where the draws lose track of it bounds what they miss.
    lost = ends[np.argmax(is_noisy) if is_noisy.any() else -1]
    if lost > NEGLIGIBLE_END:
        text = (
            f"{name!r} rests on a few draws for the longest paths, which still have {lost:.1%} of "
            "the weight of closed ones. Its error bars are too small: raise draws. In a molecule "
            "that turns, a straight opening stretches the bond, and no number of draws may do."
        )
        return [Finding(text)]
    recorded = trace.posterior[name + _names.END_TO_END]
    unresolved = recorded[recorded.dims[-1]].values[is_noisy]
    for ring in trace.rings:
        if (gap := _tunnelling_gap(trace, ring)) and np.any(unresolved < 1.2 * gap):
            text = (
                f"{name!r} may lack the fringes of tunnelling: {ring.name!r} has wells {gap:.3g} "
                "apart, and too few draws carry paths that long. Raise draws, or the temperature."
            )
            return [Finding(text)]
    return []


def _tunnelling_gap(trace: Trace, ring: RingRecord) -> float:
    """The longest way between two occupied wells that a free path would not rule out, or 0."""
    if (wells := wells_of(trace, ring)) is None:
        return 0.0
    bottoms = wells.bottoms[np.maximum(wells.shares, wells.expected) > 1e-3]
    gaps = nearest_image(bottoms[:, None] - bottoms, ring.path.periods)
    actions = np.sum((gaps / ring.springs.wavelength.ravel()) ** 2, axis=2) / 2
    return float(np.max(np.linalg.norm(gaps, axis=2) * (np.exp(-actions) > NEGLIGIBLE_END)))
