"""Checks on a calculator: that its forces and stress fit its energy, and that it converges."""

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import norm

from pimc_sampler import _checks, _migrations, _names
from pimc_sampler.analysis.estimates import ThermalAverage, with_added_variance
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity
from pimc_sampler.diagnostics.recorder import Recorder, flagged_rings
from pimc_sampler.forces.calculators.finite_differences import ForceTest, of_forces, of_stress
from pimc_sampler.forces.calculators.outside_code import NoStress
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.records import record_constant, record_labelled
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.transition import FAILURES
from pimc_sampler.thresholds import LARGEST_NOISE, MOST_FAILURES, USELESS_FAILURES

# A liquid's edges vary by a percent or two.
_NEAR_THE_LIMIT = 1.03
# The trace holds a call's seconds as assumed and as timed, if one is so many times the other.
_SECONDS = _names.AUXILIARY + "call_seconds"
_FAR_OFF = 10.0
# A constant after a ring's name: the noise in one structure's energy.
_NOISE = _names.AUXILIARY + "noise"
# So that further steps on one calculator cost no calls.
_of_forces = weakref.WeakKeyDictionary[Any, ForceTest]()
_of_stress = weakref.WeakKeyDictionary[Any, float]()


class CalculatorTrial(Recorder):
    name = "calculators"
    serves_unadjusted = True

    def __init__(self, setup: Setup) -> None:
        assert setup.ring is not None
        self._name = setup.q.name
        self._ring = setup.ring
        self._model = setup.model
        self.blanks = {}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return setup.has_calculator

    def check_start(self) -> None:
        self.noise = try_calculator(self._name, self._ring)
        if self._name + _NOISE not in self._model.root.named_vars:
            with self._model.root:
                record_constant(self._name + _NOISE, self.noise)
        potential = self._ring.forces.potential
        seconds = potential.call_seconds, potential.timed_seconds
        is_far_off = np.isfinite(seconds[1]) and max(seconds) > _FAR_OFF * min(seconds)
        if is_far_off and self._name + _SECONDS not in self._model.root.named_vars:
            with self._model.root:
                record_labelled(self._name + _SECONDS, ["assumed", "timed"], seconds)

    def record(self, block: Block) -> None:
        """Record nothing, since this recorder has done its work before the first draw."""


class Calculators(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = [*_about_costs(trace), *_about_stored_flags(trace)]
        share = failed_share(trace)
        if share and (cramped := list(_cramped_boxes(trace, share))):
            severity = Severity.FATAL if share > MOST_FAILURES else Severity.REMARK
            findings += [Finding(text, severity) for text in cramped]
        elif share:
            severity = Severity.FATAL if share > USELESS_FAILURES else Severity.REMARK
            findings.append(Finding(about_failures(share), severity))
        return findings


def failed_share(trace: Trace) -> float:
    """Give the share of the draws in which a calculation failed."""
    counts = trace.stats[FAILURES].values if FAILURES in trace.stats else np.zeros((1, 1))
    return float(np.mean(counts.reshape(*counts.shape[:2], -1).any(axis=-1)))


def about_failures(share: float) -> str:
    return (
        f"A calculation failed to converge in {100 * share:.2g}% of the draws. Those moves were "
        "rejected, which cuts off part of the distribution. Give the calculator more iterations, "
        "smearing or damping."
    )


def with_failures(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Widen an error by the most that cutting off the failed share shifts a Gaussian's mean."""
    if not 0 < (share := failed_share(trace)) < 1:
        return average
    shift = norm.pdf(norm.ppf(share)) / (1 - share)
    return with_added_variance(average, shift**2 * series.values.var(axis=(0, 1)))


def with_noise(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Widen an error by the bias of energies that are noisy, or rounded as in single precision."""
    for ring in trace.rings:
        if not (noise := trace.constant(ring.name + _NOISE)):
            continue
        beta = ring.springs.beta
        # Rounding is a sawtooth in the energy, which averages out least in one coordinate's well.
        tooth = beta * noise * np.sqrt(12)
        bias = tooth / np.pi * (1 + (2 * np.pi / tooth) ** 2) ** -0.25
        # Chains also linger where the energy is low by chance.
        bias += (beta * noise) ** 2 / ring.springs.n_beads
        is_energy = trace.unit(series.estimator) in ring.units[:1] and not series.is_heat_capacity
        spread = series.values.std(axis=(0, 1))
        scale = (spread > 0) / beta if is_energy else spread
        average = with_added_variance(average, (bias * scale) ** 2)
    return average


def try_calculator(name: str, ring: Ring) -> float:
    """Refuse a calculator whose results disagree at the ring's start. Return its energy's noise."""
    path = ring.path
    springs = ring.springs
    start = path.positions(ring.first_bead[None])[0]
    if (potential := ring.forces.potential) not in _of_forces:
        length = ring.units.angstrom if ring.units else 1.0
        _of_forces[potential] = of_forces(potential.calculate, start, path.free, length)
    mismatch, noise = _of_forces[potential]
    if mismatch:
        raise ValueError(
            f"The forces and the energy of the calculator for {name!r} disagree: along a short "
            f"line, the forces fail to explain {mismatch:.0%} of the change in energy. Check their "
            "units and their sign, and tighten its settings."
        )
    _require_true_stress(name, ring)
    if noise * springs.beta > LARGEST_NOISE * np.sqrt(springs.n_beads):
        text = (
            f"The energies of the calculator for {name!r} have a noise of about "
            f"{noise * springs.beta:.1g} kT, so chains will stick, and error bars are widened. "
            "Tighten its convergence, or use double precision."
        )
        _checks.warn_of([text])
    return noise


def _about_stored_flags(trace: Trace) -> Iterator[Finding]:
    for name in flagged_rings(trace, _migrations.DISAGREEING_CALCULATOR):
        text = (
            f"The calculator for {name!r} gave forces or a stress that disagree with its energy. "
            "Check their units and their sign, and sample again."
        )
        yield Finding(text, Severity.FATAL)


def _about_costs(trace: Trace) -> Iterator[Finding]:
    for name in trace.ring_names:
        if (seconds := trace.constant(name + _SECONDS)) is not None:
            text = (
                f"A calculation for {name!r} takes about {seconds[1]:.1g} s, and the work on cheap "
                f"forces was planned for {seconds[0]:.1g} s. That costs only time. Pass "
                f"call_seconds={seconds[1]:.1g}."
            )
            yield Finding(text, Severity.REMARK)


def _cramped_boxes(trace: Trace, share: float) -> Iterator[str]:
    """A text for each that came near its limit. Calculations failed in that `share` of draws."""
    for name in trace.ring_names:
        if (known := trace.constant(name + _names.CUTOFF)) is None:
            continue
        numbers = [name + x for x in (_names.LOG_VOLUME, _names.CELL_SHAPE)]
        columns = [np.concatenate(trace.values(x)) for x in numbers if x in trace.posterior]
        start = PeriodicCell(known[1:].reshape(3, 3))
        widths = [start.at(*x).edges.diagonal().min() for x in zip(*columns, strict=True)]
        if widths and min(widths) < _NEAR_THE_LIMIT * 2 * known[0]:
            yield (
                f"The box of {name!r} shrank to {min(widths):.4g} nm, and OpenMM needs twice the "
                f"cutoff of {known[0]:.4g} nm. Smaller boxes were rejected in {share:.1%} of "
                "the draws, so the volume is too large. Use a shorter cutoff, or more atoms."
            )


def _require_true_stress(name: str, ring: Ring) -> None:
    potential = ring.forces.potential
    is_used = potential.with_stress or ring.pressure is not None and potential.code.may_give_stress
    if is_used and potential not in _of_stress:
        try:
            _of_stress[potential] = of_stress(potential.stressed, ring.first_bead)
        except NoStress:
            _of_stress[potential] = 0.0
    if mismatch := _of_stress.get(potential):
        raise ValueError(
            f"The stress and the energy of the calculator for {name!r} disagree: in a small "
            f"strain, the stress fails to explain {mismatch:.0%} of the change in energy. ASE "
            "wants it in eV/Å³, with tension positive, in the order xx, yy, zz, yz, xz, xy. With "
            "plane waves, raise the cutoff."
        )
