"""Walls and ledges that are written into a potential, which its gradient does not show."""

import math
from typing import Any

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage, standard_error, with_added_variance
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.thin_features import ThinFeatures, smoothness_of
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.state import NOT_FINITE
from pimc_sampler.thresholds import FEWEST_DRAWS, JUMP_SHARE, SURELY

_TRIALS = 8
# Across a seam, in periods.
_GAP = 1e-13
_LARGEST_STEP = 1e-8
_MISSED_VIRIAL = _names.AUXILIARY + "missed_virial"
_SCALING = 0.04
_SCALE_EVERY = 2
# What a scaling into a hard wall gives.
_AT_A_WALL = 1 / (2 * _SCALING)
# The powers of 1/N in the Trotter error. At a hard wall the beads pass 0.58 links too near to it
# (Broadie et al., Math. Finance 7, 325). At a jump the error comes to fall as the 1.5th power.
_POWERS_AT_A_WALL = (0.5, 1.0)
_POWERS_AT_A_JUMP = (1.0, 1.5)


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


class SlowTrotterError(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        return [
            Finding(
                f"The potential of {ring.name!r} has a wall or a jump, where the Trotter error "
                "falls only slowly with n_beads. The error bar does not include it. Use converge, "
                "or more beads. A hard wall needs far fewer if it is given as bounds=."
            )
            for ring in _rough_rings(trace)
        ]


class MissedVirial(Check):
    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        name = series.estimator
        is_virial = trace.constant(name + _names.MAY_BE_DISCONTINUOUS) is not None
        if not is_virial or _primitive_of(trace, name) is not None:
            return []
        if not (_rough_rings(trace) or math.isinf(_doubt(trace, name))):
            return []
        text = (
            f"{average.name!r} is from the virial estimator, which misses part of the kinetic "
            "energy at a wall or a jump, as this potential has. Sample again with "
            'estimator="primitive", or give a hard wall as bounds=.'
        )
        return [Finding(text, Severity.FATAL)]


def needs_primitive(trace: Trace, name: str) -> bool:
    """Tell whether the virial may miss more of an estimator than the primitive one's noise is."""
    if (values := _primitive_of(trace, name)) is None:
        return False
    noise = _spread_of_springs(trace) / math.sqrt(math.prod(values.shape[:2]))
    return bool(_rough_rings(trace)) or _doubt(trace, name) > noise


def with_missed_virial(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Widen a virial estimator's error by the little that it may miss."""
    doubt = _doubt(trace, series.estimator)
    if not 0 < doubt < math.inf or needs_primitive(trace, series.estimator):
        return average
    # One kT in the estimator's own unit, which the primitive estimator's spread tells.
    unit: Any = 1.0 if series.is_heat_capacity else 1 / trace.rings[0].springs.beta
    if (
        values := _primitive_of(trace, series.estimator)
    ) is not None and not series.is_heat_capacity:
        unit = values.std(axis=(0, 1)) / _spread_of_springs(trace)
    return with_added_variance(average, (doubt * unit) ** 2)


def error_law(trace: Trace) -> tuple[tuple[float, float], bool]:
    """Give the powers of 1/N in the Trotter error, and whether it follows them closely."""
    for ring in _rough_rings(trace):
        samples = np.nan_to_num(trace.stats[ring.name + _MISSED_VIRIAL].values)
        is_wall = np.sum(samples[np.isclose(samples, _AT_A_WALL)]) > np.sum(abs(samples)) / 2
        return (_POWERS_AT_A_WALL, trace.follows_powers) if is_wall else (_POWERS_AT_A_JUMP, False)
    return trace.error_powers, trace.follows_powers


def _rough_rings(trace: Trace) -> list[RingRecord]:
    return [x for x in trace.rings if x.springs.n_beads > 1 and _is_large(x, _missed(trace, x))]


def _primitive_of(trace: Trace, name: str) -> np.ndarray | None:
    if name + _names.PRIMITIVE not in trace.posterior:
        return None
    return trace.values(name + _names.PRIMITIVE)


def _spread_of_springs(trace: Trace) -> float:
    """Give the primitive estimator's standard deviation in kT."""
    return math.sqrt(max(math.prod(ring.springs.shape) for ring in trace.rings) / 2)


def _doubt(trace: Trace, name: str) -> float:
    """Give the kinetic energy in kT that an estimator may miss. It is infinite if not measured."""
    if (may_jump := trace.constant(name + _names.MAY_BE_DISCONTINUOUS)) is None:
        return 0.0
    doubt = 0.0
    # Among many atoms, a cutoff adds noise and next to nothing else.
    for ring in (x for x in trace.rings if x.springs.n_beads > 1 and not x.plan.has_many_atoms):
        if missed := _missed(trace, ring):
            doubt += math.hypot(*missed)
        elif may_jump:
            doubt = math.inf
        elif scan := smoothness_of(trace, ring.name):
            doubt += scan.steps
    return doubt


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
        return _AT_A_WALL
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
