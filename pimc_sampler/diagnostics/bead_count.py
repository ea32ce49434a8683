"""Whether a ring has enough beads, judged from the curvature that it sampled.

A well of frequency ω both confines the centroid and relaxes the springs, so each gives an ω
from positions alone. Those see one coordinate or atom at a time, so our sampler also records the
forces on the internal modes, which show a stiff mode that several share. The ring's error is taken
to be that of a harmonic ring at the largest. One bead has no internal modes, but its mean squared
force is kT times the mean curvature.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.thin_features import smoothness_of
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.paths import Closed, Economised
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.springs import Springs, stretch
from pimc_sampler.thresholds import (
    AIMED_ERROR,
    FREQUENCY_SLACK,
    HEAT_ERROR,
    SURELY,
    TOLERATED_ERROR,
)
from pimc_sampler.units import UNIT_SYSTEMS

# Draws this far apart count as independent.
THINNING = 10
_MOST_VALUES = 4_000_000
_FEWEST = 5
# After a ring's name: for each kind of mode, two numbers whose means have the ratio ω².
_STIFFNESS = _names.AUXILIARY + "stiffness"
_MOST_KINDS = 6


class Stiffness(Recorder):
    name = "bead_count"
    _SAVED = ("stiffest",)

    def __init__(self, setup: Setup) -> None:
        springs = setup.target.springs
        self._root = np.sqrt(springs.inertia)
        self._statistic = setup.q.name + _STIFFNESS
        self._is_classical = springs.n_beads == 1
        # Molecules turn, so atoms are pooled by mass. Other coordinates keep their stiffest mode.
        self._kinds = None
        count = 1
        if springs.mass.ndim == 2:
            kinds = np.unique(springs.mass.ravel(), return_inverse=True)[1]
            self._kinds = np.minimum(kinds, _MOST_KINDS - 1)
            count = self._kinds.max() + 1
        self.blanks = {self._statistic: np.full(2 * count, np.nan)}
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        """Tell whether each bead's force is the potential's there, and smooth."""
        ring = setup.ring
        if ring is None or ring.springs.mass.size == 1:
            return False
        return type(ring.action) is Trotter and type(ring.path) in (Closed, Economised)

    def reset(self) -> None:
        self.stiffest = 1e-9 * np.sin(np.arange(1, self._root.size + 1))  # along no symmetry

    def record(self, block: Block) -> None:
        if not (due := block.every(THINNING)) or (block.tuning and self._kinds is not None):
            return
        span = slice(due.start, None, THINNING)
        first = 0 if self._is_classical else 1
        modes = block.modes[span, first:] * self._root
        force = block.force[span, first:] / self._root
        block.column(self._statistic)[span] = list(map(self._sums, modes, force))

    def _sums(self, modes: np.ndarray, force: np.ndarray) -> ArrayLike:
        if self._kinds is not None:
            virials = np.ones(force.shape) if self._is_classical else -modes * force
            sums = (np.sum(force**2, axis=0), np.sum(virials, axis=0))
            return np.concatenate([np.bincount(self._kinds, x) for x in sums])
        # A running power iteration on the forces' covariance, read before it is updated.
        axis = self.stiffest / (self.stiffest @ self.stiffest) ** 0.5
        along = modes.dot(axis)
        pull = force.dot(axis)
        self.stiffest = self.stiffest + pull.dot(force)
        return (pull.dot(pull), 1.0) if self._is_classical else (-along.dot(pull), along.dot(along))


class BeadCount(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = []
        for ring in trace.rings:
            if (frequency := sampled_frequency(trace, ring)) is not None:
                findings += _about_limit(ring, frequency) + _about_count(ring, frequency)
        if not trace.rings:
            text = "The trace does not describe its ring, so the number of beads was not checked."
            findings.append(Finding(text, Severity.REMARK))
        return findings

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        """A heat capacity needs more beads than an energy, even where it has no bead error."""
        if not series.is_heat_capacity or average.bead_error is not None or is_classical(trace):
            return []
        for ring in (x for x in trace.rings if x.error_powers[0] <= 2):
            frequency = sampled_frequency(trace, ring)
            error = _heat_error(ring, frequency) if frequency else 0.0
            if error > max(average.mcse, HEAT_ERROR):
                text = (
                    f"The ring {ring.name!r} has too few beads for {average.name!r}: its stiffest "
                    f"vibration alone is off by about {error:.1g} k_B, which the error bar does "
                    f"not include. Use n_beads={2 * ring.springs.n_beads}."
                )
                return [Finding(text)]
        return []


def is_classical(trace: Trace) -> bool:
    """Whoever asks for one bead wants the classical average."""
    return bool(trace.rings) and all(ring.springs.n_beads == 1 for ring in trace.rings)


def _about_count(ring: RingRecord, frequency: float) -> list[Finding]:
    if (error := _harmonic_error(ring, frequency, ring.springs.n_beads)) <= TOLERATED_ERROR:
        return []
    argument = ring.path.size_argument
    enough = _enough_beads(ring, frequency)
    if ring.springs.n_beads == 1:
        text = (
            f"The ring {ring.name!r} has one bead, so this run is classical. It lacks about "
            f"{error:.0%} of the quantum spread, for which {argument}={enough} would do."
        )
        return [Finding(text, Severity.REMARK)]
    remedy = "extrapolate_beads" if ring.path.follows_powers else "converge"
    text = (
        f"The ring {ring.name!r} has too few beads for its temperature: at the sampled curvature, "
        f"{argument}={ring.springs.n_beads} misses about {error:.0%} of the quantum spread. The "
        f"error bar does not include that Trotter error. Use {argument}={enough} or more, or "
        f"{remedy}."
    )
    may_economise = type(ring.path) is Closed and ring.action is Trotter and not ring.n_levels
    if may_economise and enough <= 2 * Economised.most_beads:
        text += ' With max_frequency="auto", economised springs need under half as many.'
    return [Finding(text)]


def _about_limit(ring: RingRecord, frequency: float) -> list[Finding]:
    if (
        not isinstance(ring.path, Economised)
        or frequency <= FREQUENCY_SLACK * ring.path.max_frequency
    ):
        return []
    systems = (x for x in UNIT_SYSTEMS.values() if x.energy.name in ring.units)
    unit = next((system.wavenumber for system in systems), 1.0)
    text = (
        f"The ring {ring.name!r} vibrates at about {_rounded(frequency / unit)}, but its "
        f"springs are fitted only up to max_frequency={ring.path.max_frequency / unit:.4g}. The "
        f"error bar does not include that. Use max_frequency={_rounded(1.2 * frequency / unit)}."
    )
    # So many beads may be right beyond the limit too.
    is_harmless = _harmonic_error(ring, frequency, ring.springs.n_beads) < AIMED_ERROR / 10
    return [Finding(text, Severity.REMARK if is_harmless else Severity.FAULT)]


def _rounded(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def sampled_frequency(trace: Trace, ring: RingRecord) -> float | None:
    """The highest that the draws show. None if unknown."""
    if (moments := _usable_moments(ring)) is None:
        return None
    return max(_frequency(ring, moments), _collective_frequency(trace, ring))


def harmonic_guess(trace: Trace, ring: RingRecord) -> tuple[float, int] | None:
    """The likely relative error of the ring, and a bead count that would do. None if unknown."""
    if (frequency := sampled_frequency(trace, ring)) is None:
        return None
    return _harmonic_error(ring, frequency, ring.springs.n_beads), _enough_beads(ring, frequency)


def _enough_beads(ring: RingRecord, frequency: float) -> int:
    enough = ring.springs.n_beads
    while enough < ring.path.most_beads and _harmonic_error(ring, frequency, enough) > AIMED_ERROR:
        enough = 2 ** enough.bit_length()
    return ring.path.allowed_size(enough)


def centroid_variance(ring: RingRecord) -> np.ndarray | None:
    return None if (moments := _usable_moments(ring)) is None else _pooled_variance(moments)


def _pooled_variance(moments: np.ndarray) -> np.ndarray:
    return moments[:, 3].mean(axis=0) + moments[:, 2].var(axis=0)


def _usable_moments(ring: RingRecord) -> np.ndarray | None:
    moments = ring.moments if ring.beads is None else _moments(ring.springs, ring.beads)
    if moments is None or moments[:, 0].min() < _FEWEST or not np.isfinite(moments).all():
        return None
    return moments


def _moments(springs: Springs, beads: np.ndarray) -> np.ndarray:
    rows = []
    # However large the system, enough draws are kept to be usable.
    stride = max(THINNING, min(beads.size // _MOST_VALUES, beads.shape[1] // (2 * _FEWEST)))
    for chain in beads[:, ::stride]:
        centroids = chain.mean(axis=1).reshape(len(chain), -1)
        count = np.full(springs.mass.size, len(chain))
        rows.append([count, stretch(springs, chain).mean(0), centroids.mean(0), centroids.var(0)])
    return np.array(rows)


def _frequency(ring: RingRecord, moments: np.ndarray) -> float:
    springs = ring.springs
    count = moments[:, 0]
    stretched = moments[:, 1]
    variance = _pooled_variance(moments)
    with np.errstate(divide="ignore"):
        squares = 1 / (springs.beta * springs.mass.ravel() * variance)
    # A bias narrows the centroid's spread, and needs no beads.
    confining = np.max(squares, where=np.isfinite(squares) & (not ring.is_biased), initial=0.0)

    # Free springs hold N - 1 quanta. A well removes Σ ω² / (ω_k² + ω²) of them.
    internal = springs.eigenvalues[1:]
    missing = len(internal) - stretched.mean(axis=0)
    pooled = 1
    if len(springs.bead_shape) == 2:  # a bond that turns spreads its share over an atom's axes
        missing = missing.reshape(springs.bead_shape).sum(axis=1)
        pooled = springs.bead_shape[1]
    noise = np.sqrt(2 * len(internal) * pooled / count[:, 0].sum())
    # In a crystal each axis has a mode of its own. To take them for one is merely cautious with
    # Trotter's springs, but would have economised ones fitted to a frequency that is not there.
    n_modes = pooled if isinstance(ring.path, Economised) else 1
    surely = min((missing.max() - SURELY * noise) / n_modes, 0.9 * len(internal))
    if surely <= 0:
        return float(np.sqrt(confining))
    squares = internal / internal.max()
    relaxing = brentq(lambda ratio: np.sum(ratio / (squares + ratio)) - surely, 0.0, 10.0)
    return float(np.sqrt(max(confining, relaxing * internal.max())))


def _collective_frequency(trace: Trace, ring: RingRecord) -> float:
    """The highest that the forces surely show. A thin wall's force is no mode's."""
    if ring.is_biased and ring.springs.n_beads == 1:  # its one mode feels the bias
        return 0.0
    scan = smoothness_of(trace, ring.name)
    if ring.name + _STIFFNESS not in trace.stats or (scan and scan.steps):
        return 0.0
    rows = trace.stats[ring.name + _STIFFNESS].values
    above, below = np.split(rows[np.isfinite(rows).all(axis=-1)], 2, axis=-1)
    if len(above) < _FEWEST:
        return 0.0
    with np.errstate(all="ignore"):
        squares = above.sum(axis=0) / below.sum(axis=0)
        noise = np.linalg.norm(above - squares * below, axis=0) / abs(below.sum(axis=0))
    return float(np.sqrt(np.max(np.nan_to_num(squares - SURELY * noise), initial=0.0)))


def _harmonic_error(ring: RingRecord, frequency: float, n_beads: int) -> float:
    """The share of ⟨q²⟩, or of the energy, that a ring of `n_beads` misses."""
    springs = replace(ring.springs, n_beads=n_beads)
    if frequency == 0:
        return 0.0
    half = springs.beta * springs.hbar * frequency / 2
    quanta = np.sum(frequency**2 / (springs.eigenvalues + frequency**2))
    error = float(abs(1 - quanta * np.tanh(half) / half))
    # The fourth-order error is close to the square of the second-order one.
    return error**2 if ring.error_powers[0] >= 4 else error


def _heat_error(ring: RingRecord, frequency: float) -> float:
    """Give the bead error in the heat capacity of an oscillator of that frequency, in k_B."""
    springs = ring.springs
    shares = frequency**2 / (springs.eigenvalues + frequency**2)
    half = springs.beta * springs.hbar * frequency / 2
    return float(abs(np.sum(shares * (2 * shares - 1)) - (half / np.sinh(min(half, 300))) ** 2))
