"""Whether paths that wind around a period matter, and were sampled."""

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.findings import Finding
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.features.bead_count import centroid_variance
from pimc_sampler.landscape.winding import free_weights

# This share always matters. A smaller one does if an estimator, which may differ on such paths by
# so many of its spreads, would shift by its error bar.
_LARGE_SHARE, _CONTRAST = 2e-3, 10.0
_ENOUGH_SHIFTS = 30


def about_winding(trace: Trace, average: ThermalAverage) -> list[Finding]:
    findings = []
    resolution = 1 / np.sqrt(np.max(np.multiply(average.ess, average.gain)))
    for ring in trace.rings:
        share = _share(trace, ring)
        if not share > min(_LARGE_SHARE, resolution / _CONTRAST):
            continue
        text = f"Paths that wind around the period of {ring.name!r} have about {share:.1g} of the "
        if not ring.path.winds:
            text += "weight, and this ring leaves them out. Give it winding=True."
        elif "winding_rate" not in trace.stats:
            text += "weight, and this sampler may not reach them. Use PMMLangevin()."
        elif (count := np.nansum(trace.stats["winding_rate"].values)) < _ENOUGH_SHIFTS:
            text += f"weight, but the winding changed only about {count:.0f} times. Raise draws."
        else:
            continue
        findings.append(Finding(text))
    return findings


def _share(trace: Trace, ring: RingRecord) -> float:
    if ring.path.period is None:
        return 0.0
    if (recorded := trace.statistic(ring.name + _names.WINDING_SHARE)) is not None:
        return float(recorded.max())
    # Without the potential, only a ring that travels around its period shows that it could wind.
    variance, periods = centroid_variance(ring), ring.path.periods
    travels = variance is not None and variance > (periods / 4) ** 2
    return float(np.minimum(np.max(free_weights(ring.springs, periods) * travels), 0.5))
