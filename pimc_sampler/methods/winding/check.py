"""Whether paths that wind around a period matter, and were sampled."""

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.diagnostics.bead_count import centroid_variance
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Series
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.methods.tunnelling.move import KINKS
from pimc_sampler.methods.winding.weight import NEGLIGIBLE, free_weights, winding_share
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start

_SHARE = _names.AUXILIARY + "winding_share"


class WindingShare(Recorder):
    name = "winding"
    _SAVED = ("winding_share",)

    def __init__(self, setup: Setup) -> None:
        self._surveyor = setup.surveyor if _may_wind(setup) else None
        self._statistic = setup.q.name + _SHARE
        self.blanks = {self._statistic: np.float32(np.nan)} if self._surveyor else {}
        self.reset()

    def reset(self) -> None:
        self.winding_share = np.nan

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return bool(setup.ring and setup.ring.path.winds) or _may_wind(setup)

    def begin(self, origin: Start, probe: Probe) -> None:
        share = self._surveyor.ask(winding_share, origin.bead) if self._surveyor else None
        self.winding_share = np.nan if share is None else share

    def record(self, block: Block) -> None:
        if self._surveyor:
            block.constants[self._statistic] = self.winding_share


class WindingPaths(Check):
    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        findings = []
        resolution = 1 / np.sqrt(np.max(np.multiply(average.ess, average.gain)))
        for ring in trace.rings:
            share = _share(trace, ring)
            if not share > min(thresholds.WINDING_WEIGHT, resolution / thresholds.WINDING_CONTRAST):
                continue
            text = f"Paths that wind around the period of {ring.name!r} have about {share:.1g} "
            if not ring.path.winds:
                text += "of the weight, and this ring leaves them out. Give it winding=True."
            elif "winding_rate" not in trace.stats:
                text += "of the weight, and this sampler may not reach them. Use PMMLangevin()."
            elif (count := _count_changes(trace, ring)) < thresholds.ENOUGH_WINDINGS:
                text += f"of the weight, but the winding changed only about {count:.0f} times. "
                text += "Raise draws."
            else:
                continue
            findings.append(Finding(text))
        return findings


def _count_changes(trace: Trace, ring: RingRecord) -> float:
    """Count the changes of winding number, by shifts of a whole period and by kinks."""
    by_kinks = trace.stats[ring.name + KINKS][..., 2] if ring.name + KINKS in trace.stats else 0
    return float(np.nansum(trace.stats["winding_rate"]) + np.nansum(by_kinks))


def _may_wind(setup: Setup) -> bool:
    ring = setup.ring
    return ring is not None and np.max(free_weights(ring.springs, ring.path.periods)) > NEGLIGIBLE


def _share(trace: Trace, ring: RingRecord) -> float:
    if ring.path.period is None:
        return 0.0
    if (recorded := trace.statistic(ring.name + _SHARE)) is not None:
        return float(recorded.max())
    # Without the potential, only a ring that travels around its period shows that it could wind.
    variance = centroid_variance(ring)
    periods = ring.path.periods
    travels = variance is not None and variance > (periods / 4) ** 2
    return float(np.minimum(np.max(free_weights(ring.springs, periods) * travels), 0.5))
