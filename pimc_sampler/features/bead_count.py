"""Whether a ring has enough beads, judged from the curvature that it sampled.

A well of frequency ω both confines the centroid and relaxes the springs, so each gives an ω
from positions alone. The ring's error is then taken to be that of a harmonic ring at the larger.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.features.base import Feature, Finding, Severity
from pimc_sampler.springs import MAX_BEADS, Springs, stretch

TOLERATED_ERROR = 0.02
AIMED_ERROR = 0.005
# Draws this far apart count as independent.
THINNING = 10
_MOST_VALUES = 4_000_000


class BeadCount(Feature):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = []
        for ring in trace.rings:
            error, enough = harmonic_guess(ring) or (0.0, 0)
            if error > TOLERATED_ERROR:
                argument = ring.path.size_argument
                text = (
                    f"The ring {ring.name!r} has too few beads for its temperature: at the "
                    f"sampled curvature, {argument}={ring.springs.n_beads} misses about "
                    f"{error:.0%} of the quantum spread, which the error bar does not include. "
                    f"Use {argument}={enough} or more, or extrapolate_beads."
                )
                findings.append(Finding(text))
        if not trace.rings:
            text = "The trace does not describe its ring, so the number of beads was not checked."
            findings.append(Finding(text, Severity.REMARK))
        return findings


def harmonic_guess(ring: RingRecord) -> tuple[float, int] | None:
    """The likely relative error of the ring, and a bead count that would do. None if unknown."""
    if (moments := _usable_moments(ring)) is None:
        return None
    frequency = _frequency(ring.springs, moments)
    enough = ring.springs.n_beads
    while enough < MAX_BEADS and _harmonic_error(ring, frequency, enough) > AIMED_ERROR:
        enough = 2 ** enough.bit_length()
    return _harmonic_error(ring, frequency, ring.springs.n_beads), ring.path.allowed_size(enough)


def centroid_variance(ring: RingRecord) -> np.ndarray | None:
    moments = _usable_moments(ring)
    return None if moments is None else _pooled_variance(moments)


def _pooled_variance(moments: np.ndarray) -> np.ndarray:
    return moments[:, 3].mean(axis=0) + moments[:, 2].var(axis=0)


def _usable_moments(ring: RingRecord) -> np.ndarray | None:
    moments = ring.moments if ring.beads is None else _moments(ring.springs, ring.beads)
    if moments is None or moments[:, 0].min() < 5 or not np.isfinite(moments).all():
        return None
    return moments


def _moments(springs: Springs, beads: np.ndarray) -> np.ndarray:
    rows = []
    for chain in beads[:, :: max(THINNING, beads.size // _MOST_VALUES)]:
        centroids = chain.mean(axis=1).reshape(len(chain), -1)
        count = np.full(springs.mass.size, len(chain))
        rows.append([count, stretch(springs, chain).mean(0), centroids.mean(0), centroids.var(0)])
    return np.array(rows)


def _frequency(springs: Springs, moments: np.ndarray) -> float:
    count, stretched, variance = moments[:, 0], moments[:, 1], _pooled_variance(moments)
    with np.errstate(divide="ignore"):
        squares = 1 / (springs.beta * springs.mass.ravel() * variance)
    confining = np.max(squares, where=np.isfinite(squares), initial=0.0)

    # Free springs hold N - 1 quanta. A well removes Σ ω² / (ω_k² + ω²) of them.
    internal = springs.eigenvalues[1:]
    missing, pooled = len(internal) - stretched.mean(axis=0), 1
    if len(springs.bead_shape) == 2:  # a bond that turns spreads its share over an atom's axes
        missing, pooled = missing.reshape(springs.bead_shape).sum(axis=1), springs.bead_shape[1]
    noise = np.sqrt(2 * len(internal) * pooled / count[:, 0].sum())
    surely = min(missing.max() - 3 * noise, 0.9 * len(internal))
    if surely <= 0:
        return float(np.sqrt(confining))
    relaxing = brentq(
        lambda ratio: np.sum(ratio / (internal / internal.max() + ratio)) - surely, 0.0, 10.0
    )
    return float(np.sqrt(max(confining, relaxing * internal.max())))


def _harmonic_error(ring: RingRecord, frequency: float, n_beads: int) -> float:
    """The share of ⟨q²⟩, or of the energy, that a ring of `n_beads` misses."""
    springs = replace(ring.springs, n_beads=n_beads)
    if frequency == 0:
        return 0.0
    half = springs.beta * springs.hbar * frequency / 2
    quanta = np.sum(frequency**2 / (springs.eigenvalues + frequency**2))
    error = float(1 - quanta * np.tanh(half) / half)
    # The fourth-order error is close to the square of the second-order one.
    return error**2 if ring.error_powers[0] >= 4 else error
