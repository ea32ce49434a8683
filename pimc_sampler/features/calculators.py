"""Checks on a calculator: that its forces fit its energy, and that it converges."""

import warnings
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import constants

from pimc_sampler._checks import AccuracyWarning
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.features.base import Feature, Finding, Setup, Severity, flagged_rings
from pimc_sampler.features.draws import Draw
from pimc_sampler.model.description import Ring

# In Å: the places on the line, where each coordinate moves by about this much.
_PLACES = np.linspace(-0.02, 0.06, 9)
_LARGEST_MISMATCH, _SIGNIFICANCE = 0.02, 3.0
# Noise of this size in the action lowers the acceptance noticeably.
_LARGEST_NOISE = 0.25
_MOST_FAILURES = 0.01
# The statistic that counts calculations which did not converge.
FAILURES = "failed_calculations"
_FORCES_DISAGREE = 8
# So that further steps on one calculator cost no calls.
_measured: "weakref.WeakKeyDictionary[Any, tuple[float, float]]" = weakref.WeakKeyDictionary()


class Calculators(Feature):
    name, serves_unadjusted = "calculators", True

    def __init__(self, setup: Setup) -> None:
        assert setup.ring is not None
        self._name, self._ring, self.blanks = setup.q.name, setup.ring, {FAILURES: np.int64(0)}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return setup.ring is not None and setup.ring.forces.costly

    def check_start(self) -> None:
        mismatch, self.noise = _warn_of_forces(self._name, self._ring)
        self.flags = _FORCES_DISAGREE * bool(mismatch)

    def before(self, draw: Draw) -> None:
        self._failed = self._ring.forces.failures()[0]

    def after(self, draw: Draw) -> None:
        draw.stats[FAILURES] = self._ring.forces.failures()[0] - self._failed

    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = [
            Finding(
                f"The forces and the energy of the calculator for {name!r} disagree, so virial "
                "energies, pressures and bead errors are wrong. Mend it, or use "
                'estimator="primitive".'
            )
            for name in flagged_rings(trace, _FORCES_DISAGREE)
        ]
        counts = trace.stats[FAILURES].values if FAILURES in trace.stats else np.zeros((1, 1))
        share = np.mean(counts.reshape(*counts.shape[:2], -1).any(axis=-1))
        if share > _MOST_FAILURES:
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


def _warn_of_forces(name: str, ring: Ring) -> tuple[float, float]:
    """Returns what `_consistency` does."""
    path, springs = ring.path, ring.springs
    start = path.positions(ring.first_bead[None])[0]
    if (potential := ring.forces.potential) not in _measured:
        free = path.frame.free if path.frame else slice(None)
        length = constants.angstrom / (ring.units.length.si if ring.units else constants.angstrom)
        _measured[potential] = _consistency(ring.forces.calculate, start, free, length)
    mismatch, noise = _measured[potential]
    texts = []
    if mismatch:
        texts.append(
            f"The forces and the energy of the calculator for {name!r} disagree: along a short "
            f"line, the forces fail to explain {mismatch:.0%} of the change in energy. Virial "
            "energies and pressures will be wrong. Tighten its settings, or check its units."
        )
    if noise * springs.beta > _LARGEST_NOISE * np.sqrt(springs.n_beads):
        texts.append(
            f"The energies of the calculator for {name!r} have a noise of about "
            f"{noise * springs.beta:.1g} kT, so chains will stick and averages may be off. "
            "Tighten its convergence, or use double precision."
        )
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=5)
    return mismatch, noise


def _consistency(
    calculate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], start: np.ndarray, free: Any,
    angstrom: float,
) -> tuple[float, float]:  # fmt: skip
    """The share of a change in energy that the forces miss, and the noise of an energy.

    Both are measured along a line, in a random direction of the atoms that are `free`. The energy
    plus the work of the forces should be constant. A smooth trend in it is a mismatch, and the
    scatter about that trend is noise.
    """
    direction = np.zeros(start.shape)
    direction[free] = np.random.default_rng(0).standard_normal(direction[free].shape)
    direction *= min(0.7 / np.sqrt(np.mean(direction[free] ** 2)), 1.2 / abs(direction).max())
    direction *= angstrom
    energies, forces = calculate(start + _PLACES[:, None, None] * direction)
    if not (np.isfinite(energies).all() and np.isfinite(forces).all()):
        return 0.0, 0.0
    work = Polynomial.fit(_PLACES, np.sum(forces * direction, axis=(1, 2)), 6).integ()(_PLACES)
    missed = energies - energies[0] + work
    trend = Polynomial.fit(_PLACES, missed, 2)(_PLACES)
    noise = np.sqrt(np.sum((missed - trend) ** 2) / (len(_PLACES) - 3))
    if np.array_equal(energies, energies.astype(np.float32)):
        noise = max(noise, np.spacing(np.float32(abs(energies).max())) / np.sqrt(12))
    size = max(energies.std(), work.std())
    is_real = trend.std() > max(_LARGEST_MISMATCH * size, _SIGNIFICANCE * noise)
    return float(trend.std() / size) if is_real else 0.0, float(noise)
