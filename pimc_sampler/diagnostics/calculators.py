"""Checks on a calculator: that its forces and stress fit its energy, and that it converges."""

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from pimc_sampler import _checks, _names
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Severity
from pimc_sampler.diagnostics.recorder import Recorder, flagged_rings
from pimc_sampler.forces.calculators.finite_differences import ForceTest, of_forces, of_stress
from pimc_sampler.forces.calculators.outside_code import NoStress
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.records import record_labelled
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.transition import FAILURES
from pimc_sampler.thresholds import LARGEST_NOISE, MOST_FAILURES

# A liquid's edges vary by a percent or two.
_NEAR_THE_LIMIT = 1.03
# The trace holds a call's seconds as assumed and as timed, if one is so many times the other.
_SECONDS = _names.AUXILIARY + "call_seconds"
_FAR_OFF = 10.0
_FORCES_DISAGREE = 8
_STRESS_DISAGREES = 16
_IS_NOISY = 32
_NOISE_REMEDY = "Tighten its convergence, or use double precision."
_STRESS_REMEDY = (
    "ASE wants it in eV/Å³, with tension positive, in the order xx, yy, zz, yz, xz, xy."
)
_FAULTS = {
    _FORCES_DISAGREE: "The forces and the energy of the calculator for {!r} disagree, so virial "
    'energies, pressures and bead errors are wrong. Mend it, or use estimator="primitive".',
    _STRESS_DISAGREES: "The stress and the energy of the calculator for {!r} disagree, so "
    "pressures and stresses are wrong. " + _STRESS_REMEDY,
    _IS_NOISY: "The energies of the calculator for {!r} are noisy, so averages may be off. "
    + _NOISE_REMEDY,
}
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
        self.flags, self.noise = try_calculator(self._name, self._ring)
        potential = self._ring.forces.potential
        seconds = potential.call_seconds, potential.timed_seconds
        is_far_off = np.isfinite(seconds[1]) and max(seconds) > _FAR_OFF * min(seconds)
        if is_far_off and self._name + _SECONDS not in self._model.root.named_vars:
            with self._model.root:
                record_labelled(self._name + _SECONDS, ["assumed", "timed"], seconds)

    def record(self, block: Block) -> None:
        """Record nothing, since this recorder's findings are all in its flags."""


class Calculators(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        texts = [y.format(x) for bit, y in _FAULTS.items() for x in flagged_rings(trace, bit)]
        findings = [*map(Finding, texts), *_about_costs(trace)]
        counts = trace.stats[FAILURES].values if FAILURES in trace.stats else np.zeros((1, 1))
        share = float(np.mean(counts.reshape(*counts.shape[:2], -1).any(axis=-1)))
        if share and (cramped := list(_cramped_boxes(trace, share))):
            severity = Severity.FAULT if share > MOST_FAILURES else Severity.REMARK
            findings += [Finding(text, severity) for text in cramped]
        elif share > MOST_FAILURES:
            text = (
                f"A calculation failed to converge in {share:.0%} of the draws. Those moves were "
                "rejected, which cuts off part of the distribution. Give the calculator more "
                "iterations, smearing or damping."
            )
            findings.append(Finding(text))
        elif share:
            text = f"A calculation failed to converge in {share:.2%} of the draws, and was "
            findings.append(Finding(text + "rejected.", Severity.REMARK))
        return findings


def try_calculator(name: str, ring: Ring) -> tuple[int, float]:
    """Warn of what is wrong at the ring's start. Return that as flags, and the energy's noise."""
    mismatch, noise = _warn_of_forces(name, ring)
    flags = _FORCES_DISAGREE * bool(mismatch) | _IS_NOISY * _is_noisy(ring, noise)
    return flags | _STRESS_DISAGREES * _warn_of_stress(name, ring), noise


def _is_noisy(ring: Ring, noise: float) -> bool:
    return bool(noise * ring.springs.beta > LARGEST_NOISE * np.sqrt(ring.springs.n_beads))


def forces_disagree(trace: Trace) -> bool:
    """Tell whether any calculator's forces were found to disagree with its energy."""
    return bool(flagged_rings(trace, _FORCES_DISAGREE))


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


def _warn_of_forces(name: str, ring: Ring) -> tuple[float, float]:
    path = ring.path
    springs = ring.springs
    start = path.positions(ring.first_bead[None])[0]
    if (potential := ring.forces.potential) not in _of_forces:
        length = ring.units.angstrom if ring.units else 1.0
        _of_forces[potential] = of_forces(potential.calculate, start, path.free, length)
    mismatch, noise = _of_forces[potential]
    texts = []
    if mismatch:
        texts.append(
            f"The forces and the energy of the calculator for {name!r} disagree: along a short "
            f"line, the forces fail to explain {mismatch:.0%} of the change in energy. Virial "
            "energies and pressures will be wrong. Tighten its settings, or check its units."
        )
    if _is_noisy(ring, noise):
        texts.append(
            f"The energies of the calculator for {name!r} have a noise of about "
            f"{noise * springs.beta:.1g} kT, so chains will stick and averages may be off. "
            + _NOISE_REMEDY
        )
    _checks.warn_of(texts)
    return mismatch, noise


def _warn_of_stress(name: str, ring: Ring) -> bool:
    """Warn of a stress that is in use and disagrees with the energy, and return whether it does."""
    potential = ring.forces.potential
    is_used = potential.with_stress or ring.pressure is not None and potential.code.may_give_stress
    if is_used and potential not in _of_stress:
        try:
            _of_stress[potential] = of_stress(potential.stressed, ring.first_bead)
        except NoStress:
            _of_stress[potential] = 0.0
    if mismatch := _of_stress.get(potential):
        text = (
            f"The stress and the energy of the calculator for {name!r} disagree: in a small "
            f"strain, the stress fails to explain {mismatch:.0%} of the change in energy. "
            f"Pressures and stresses will be wrong. {_STRESS_REMEDY} With plane waves, raise the "
            "cutoff."
        )
        _checks.warn_of([text])
    return bool(mismatch)
