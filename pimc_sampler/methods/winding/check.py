"""Whether paths that wind around a period matter, and were sampled."""

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.estimates import ThermalAverage, with_added_variance
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.diagnostics.bead_count import centroid_variance
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.methods.tunnelling.move import KINKS
from pimc_sampler.methods.wells.visits import share_error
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
        # Unless data or restraints change the potential, the share at its making still holds.
        known = setup.model.root.named_vars.get(setup.q.name + _names.WINDING_SHARE)
        is_fixed = self._surveyor and not (self._surveyor.has_data or setup.centroid_terms)
        self._known = float(known.data) if is_fixed and known is not None else None
        self._statistic = setup.q.name + _SHARE
        self.blanks = {self._statistic: np.float32(np.nan)} if self._surveyor else {}
        self.reset()

    def reset(self) -> None:
        self.winding_share = np.nan

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return bool(setup.ring and setup.ring.path.winds) or _may_wind(setup)

    def begin(self, origin: Start, probe: Probe) -> None:
        share = self._known
        if share is None and self._surveyor:
            share = self._surveyor.ask(winding_share, origin.bead)
        self.winding_share = np.nan if share is None else share

    def record(self, block: Block) -> None:
        if self._surveyor:
            block.constants[self._statistic] = self.winding_share


class WindingPaths(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = []
        for ring in trace.rings:
            if not (share := _share(trace, ring)) > thresholds.WINDING_WEIGHT:
                continue
            text = f"Paths that wind around the period of {ring.name!r} have about {share:.1g} "
            count = _count_changes(trace, ring) if ring.path.winds else 0
            if not ring.path.winds:
                text += "of the weight, and this ring leaves them out. Give a RingPolymer "
                text += "winding=True, or winding=False if that is meant."
                findings.append(Finding(text, Severity.FATAL))
            elif not count and "winding_rate" not in trace.stats:
                text += "of the weight, and this sampler has not reached them. Use PMMLangevin()."
                findings.append(Finding(text, Severity.FATAL))
            elif count < thresholds.ENOUGH_WINDINGS:
                text += f"of the weight, but the winding changed only about {count:.0f} times. "
                findings.append(Finding(text + "Raise draws."))
        return findings


def with_missed_winding(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Widen an error for a small share of winding paths that the ring leaves out."""
    return _widened(series, average, [_share(trace, x) for x in trace.rings if not x.path.winds])


def with_rare_winding(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Widen an error for winding paths that came seldom or never."""
    winding = [x for x in trace.rings if x.path.winds]
    shares = [share_error(_share(trace, x), _count_changes(trace, x)) for x in winding]
    return _widened(series, average, shares)


def _widened(series: Series, average: ThermalAverage, shares: list[float]) -> ThermalAverage:
    if (share := sum(shares)) <= NEGLIGIBLE:
        return average
    spread = series.values.std(axis=(0, 1))
    return with_added_variance(average, (share * thresholds.WINDING_CONTRAST * spread) ** 2)


def leaves_out_winding(trace: Trace) -> bool:
    """Tell whether the user has asked for paths that do not wind."""
    return any(trace.constant(x.name + _names.WINDING_SHARE) == 0 for x in trace.rings)


def _count_changes(trace: Trace, ring: RingRecord) -> float:
    """Count the changes of winding number, by shifts of a whole period and by kinks."""
    if "winding_rate" not in trace.stats:
        if ring.beads is None:
            return 0.0
        travel = (ring.beads[:, :, -1] - ring.beads[:, :, 0]).reshape(*ring.beads.shape[:2], -1)
        return float(np.diff(np.round(travel / ring.path.periods), axis=1).any(axis=-1).sum())
    by_kinks = trace.stats[ring.name + KINKS][..., 2] if ring.name + KINKS in trace.stats else 0
    return float(np.nansum(trace.stats["winding_rate"]) + np.nansum(by_kinks))


def _may_wind(setup: Setup) -> bool:
    ring = setup.ring
    return ring is not None and np.max(free_weights(ring.springs, ring.path.periods)) > NEGLIGIBLE


def _share(trace: Trace, ring: RingRecord) -> float:
    at_start = trace.constant(ring.name + _names.WINDING_SHARE)
    if ring.path.period is None or ring.springs.n_beads == 1 or at_start == 0:
        return 0.0
    if (recorded := trace.statistic(ring.name + _SHARE)) is not None:
        return float(recorded.max())
    if at_start is not None:
        return float(at_start)
    # Without the potential, only a ring that travels around its period shows that it could wind.
    variance = centroid_variance(ring)
    periods = ring.path.periods
    travels = variance is not None and variance > (periods / 4) ** 2
    return float(np.minimum(np.max(free_weights(ring.springs, periods) * travels), 0.5))
