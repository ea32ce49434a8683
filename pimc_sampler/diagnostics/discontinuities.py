"""Walls and ledges that are written into a potential, which its gradient does not show."""

import math

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage, standard_error
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Series
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.thin_features import ThinFeatures, smoothness_of
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.state import NOT_FINITE
from pimc_sampler.thresholds import FEWEST_DRAWS, JUMP_SHARE, LIKELY, SURELY

_TRIALS = 8
# Across a seam, in periods.
_GAP = 1e-13
_LARGEST_STEP = 1e-8
_MISSED_VIRIAL = _names.AUXILIARY + "missed_virial"
_SCALING = 0.04
_SCALE_EVERY = 2
_PRIMITIVE = 'Use estimator="primitive", or for a hard wall bounds=.'


class VirialByScaling(Recorder):
    """Marks the draws that met a discontinuity, and then measures what the virial misses."""

    name = "discontinuities"
    _SAVED = ("seamless", "is_suspect")

    def __init__(self, setup: Setup) -> None:
        ring = setup.ring
        self._setup = setup
        self._is_smooth = setup.is_smooth
        self._missed = setup.q.name + _MISSED_VIRIAL
        # A calculator must not be called for this, and a wall that is declared is no fault.
        is_scaled = ring is not None and ring.path.bounds is None and not ring.forces.is_external
        self.blanks = {self._missed: np.float32(np.nan)} if is_scaled else {}
        self.seamless = True
        self.is_suspect = False

    def begin(self, origin: Start, probe: Probe) -> None:
        self.seamless = _is_seamless(probe, self._setup.periods)
        self.is_suspect = not (self._is_smooth and self.seamless)

    def end_warmup(self, geometry: Geometry) -> None:
        self._thin = self._setup.find(ThinFeatures)

    def record(self, block: Block) -> None:
        if block.tuning:
            return
        first = 0
        self.is_suspect |= bool(self._thin and self._thin.has_steps)
        if NOT_FINITE in block.log["status"].tolist() or not self.seamless:
            block.is_smooth = (block.log["status"] != NOT_FINITE) & self.seamless
            first = 0 if self.is_suspect else int(np.argmin(block.is_smooth))
            self.is_suspect = True
        for index in block.every(_SCALE_EVERY, 1) if self.is_suspect and self.blanks else []:
            if index >= first:
                block.column(self._missed)[index] = _missed_virial(block.probe_at(index))
                block.charge(index, 1)


class Discontinuities(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        return [
            Finding(
                f"The potential of {ring.name!r} has a wall or a jump. Its error then falls only "
                "slowly with n_beads, and neither the check on beads nor extrapolate_beads allows "
                "for that. Give a hard wall as bounds=, and round off a jump."
            )
            for ring in trace.rings
            if ring.springs.n_beads > 1 and _is_large(ring, _missed(trace, ring))
        ]

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        suspect = trace.constant(series.estimator + _names.MAY_BE_DISCONTINUOUS)
        for ring in trace.rings if suspect is not None else []:
            if ring.springs.n_beads == 1:
                continue
            missed = _missed(trace, ring)
            beta = ring.springs.beta
            resolution = np.linalg.norm(average.mcse) * (1.0 if series.is_heat_capacity else beta)
            if ring.plan.has_many_atoms:  # a cutoff adds noise, and next to nothing else
                matters = _is_large(ring, missed)
            elif missed is None:
                scan = smoothness_of(trace, ring.name)
                matters = bool(suspect) or bool(scan and scan.steps > resolution)
            else:
                matters = abs(missed[0]) + LIKELY * missed[1] > resolution
            if matters:
                size = f" {missed[0] / beta:.2g} ± {missed[1] / beta:.1g} of" if missed else ""
                text = (
                    f"{average.name!r} may be wrong: the potential of {ring.name!r} "
                    f"{'has' if missed else 'may have'} a wall or a jump, where the virial "
                    f"estimator misses{size or ' part of'} the kinetic energy. {_PRIMITIVE}"
                )
                return [Finding(text)]
        return []


def _missed_virial(probe: Probe) -> float:
    """A sample of the kinetic energy, in kT, that the virial misses at discontinuities.

    The virial is the response of the action to a scaling of the ring. A finite scaling also meets
    what the gradient does not show.
    """
    modes = probe.modes.copy()
    force = probe.force.copy()
    logp = probe.rest_logp
    centroid = probe.beads.mean(axis=0)
    if probe.logp_at(centroid + (1 + _SCALING) * (probe.beads - centroid)) == -np.inf:
        return 1 / (2 * _SCALING)
    work = np.sum((force + probe.force) * (probe.modes - modes)) / 2
    return -math.expm1(min(probe.rest_logp - logp - work, 5.0)) / (2 * _SCALING)


def _is_large(ring: RingRecord, missed: tuple[float, float] | None) -> bool:
    if missed is None:
        return False
    return abs(missed[0]) - SURELY * missed[1] > JUMP_SHARE * ring.springs.mass.size / 2


def _missed(trace: Trace, ring: RingRecord) -> tuple[float, float] | None:
    """Give the kinetic energy that the virial misses, in kT, and its error, if measured."""
    if (key := ring.name + _MISSED_VIRIAL) not in trace.stats:
        return None
    values = trace.stats[key].values.astype(np.float64)
    samples = values[np.isfinite(values)]
    if len(samples) < FEWEST_DRAWS:
        return None
    return float(samples.mean()), float(standard_error(samples[None]))


def seam_crossings(start: np.ndarray, period: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Make pairs of rings that differ only in that some beads have crossed a period's end."""
    # The other coordinates are at `start`, or anywhere in their cell.
    rng = np.random.default_rng(0)
    flat = start.reshape(len(start), -1)
    periodic = np.isfinite(period)
    pairs = []
    for c in np.flatnonzero(periodic):
        for trial in range(2 if len(period) == 1 else max(2, _TRIALS // periodic.sum())):
            before = flat.copy()
            if trial % 2:
                shares = rng.uniform(-0.5, 0.5, flat[:, periodic].shape)
                before[:, periodic] = shares * period[periodic]
            before[:, c] = (0.5 - _GAP) * period[c]
            after = before.copy()
            crossing = rng.random(len(flat)) < 0.5
            crossing[trial % len(flat)] = True
            after[crossing, c] = (0.5 + _GAP) * period[c]
            pairs.append((before.reshape(start.shape), after.reshape(start.shape)))
    return pairs


def _is_seamless(probe: Probe, period: np.ndarray) -> bool:
    """Tell whether the density is continuous where a coordinate is wrapped into its period."""
    for pair in seam_crossings(probe.beads, period):
        before, after = (probe.rest_logp if probe.logp_at(x) > -np.inf else np.nan for x in pair)
        if not abs(after - before) <= _LARGEST_STEP + 1e-13 * abs(before):
            return False
    return True
