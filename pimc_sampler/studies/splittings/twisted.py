"""A ring that closes through the symmetry, and the trajectories that move it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from pimc_sampler.methods.tunnelling.basins import Basin, ScaledSurface
from pimc_sampler.studies.splittings.symmetry import Symmetry

# A trajectory turns the slowest vibration by this angle.
_DURATION = 1.4
_MOST_STEPS = 32
_JITTER = 0.2


class Twisted(NamedTuple):
    """The bead after its last is its first, moved by `twist` times the symmetry."""

    beads: np.ndarray
    energies: np.ndarray
    gradients: np.ndarray
    twist: int

    def moved(self, symmetry: Symmetry, times: int, first: int = 0) -> "Twisted":
        """Move the beads from the `first` on by the symmetry, which keeps their energies."""
        beads = np.concatenate([self.beads[:first], symmetry(self.beads[first:], times)])
        turned = symmetry.turn(self.gradients[first:], times)
        gradients = np.concatenate([self.gradients[:first], turned])
        return Twisted(beads, self.energies, gradients, self.twist)

    def starting_at(self, symmetry: Symmetry, bead: int) -> "Twisted":
        """Give the same ring, with its seam before that bead."""
        order = np.arange(bead - len(self.beads), bead)
        rolled = Twisted(self.beads[order], self.energies[order], self.gradients[order], self.twist)
        return rolled.moved(symmetry, self.twist, len(order) - bead)

    def with_stretch(
        self, beads: np.ndarray, energies: np.ndarray, gradients: np.ndarray, twist: int
    ) -> "Twisted":
        """Give the ring with these beads in place of its own, from the second bead on."""
        parts = zip(self[:3], (beads, energies, gradients), strict=True)
        joined = [np.concatenate([old[:1], new, old[1 + len(new) :]]) for old, new in parts]
        return Twisted._make([*joined, twist])


class PhasePoint(NamedTuple):
    """A trajectory's position, with its action, its gradient, and all else that is known there."""

    position: np.ndarray
    action: float
    gradient: np.ndarray
    known: Any


def leap(
    here: PhasePoint,
    velocity: np.ndarray,
    step: float,
    n_steps: int,
    move: Callable[[PhasePoint, np.ndarray], PhasePoint],
) -> tuple[PhasePoint, np.ndarray, float]:
    """Leapfrog, for gradients and shifts in which each mode has a frequency of about 1.

    It is exact where that is 1, so the many stiff modes of a long ring cost no acceptance. Returns
    the end, its velocity, and the chance to accept it.
    """
    short = math.sqrt(1 - step**2 / 4)
    there = here
    end = velocity
    for _ in range(n_steps):
        end = end - step / short / 2 * there.gradient
        there = move(there, step * short * end)
        if not math.isfinite(there.action):
            return here, velocity, 0.0
        end = end - step / short / 2 * there.gradient
    rise = there.action - here.action + (np.sum(end**2) - np.sum(velocity**2)) / 2
    return there, end, math.exp(-max(rise, 0.0)) if math.isfinite(rise) else 0.0


class TwistedDynamics:
    """Mass-modified, by FFT: laid end to end, a twisted ring's images make a plain one."""

    def __init__(self, pes: ScaledSurface, symmetry: Symmetry, basin: Basin) -> None:
        self._pes = pes
        self._symmetry = symmetry
        self._basin = basin
        turns = range(symmetry.order)
        curvature = np.mean([symmetry.turn_matrices(basin.curvature, x) for x in turns], axis=0)
        self._curvatures, self._axes = np.linalg.eigh(curvature)
        self._slowest = math.sqrt(eigh(basin.curvature, curvature, eigvals_only=True)[0])

    def _spread(self, vectors: np.ndarray, twist: int) -> np.ndarray:
        """Times the root of the covariance that the ring would have in a harmonic well."""
        turns = range(self._symmetry.order if twist else 1)
        whole = np.concatenate([self._symmetry.turn(vectors, x * twist) for x in turns])
        springs = 4 * np.sin(np.pi * np.fft.rfftfreq(len(whole)))[:, None] ** 2
        waves = np.fft.rfft(whole @ self._axes, axis=0) / np.sqrt(springs + self._curvatures)
        return np.fft.irfft(waves, len(whole), axis=0)[: len(vectors)] @ self._axes.T

    def first_ring(self, rng: np.random.Generator) -> Twisted:
        """A plain one, which is shrunk until its energy is finite."""
        bottom = self._basin.bottom
        offsets = self._spread(rng.standard_normal((self._pes.n_beads, len(bottom))), 0)
        for share in (1.0, 0.3, 0.1, 0.0):
            ring = Twisted(bottom + share * offsets, *self._pes(bottom + share * offsets), 0)
            if np.isfinite(ring.energies).all():
                break
        return ring

    def _place(self, ring: Twisted) -> PhasePoint:
        after = self._symmetry(ring.beads[:1], ring.twist)
        links = self._pes.nearest(np.diff(ring.beads, axis=0, append=after))
        before = self._symmetry.turn(links[-1:], -ring.twist)
        gradient = self._spread(ring.gradients - np.diff(links, axis=0, prepend=before), ring.twist)
        return PhasePoint(ring.beads, np.sum(links**2) / 2 + ring.energies.sum(), gradient, ring)

    def advance(self, ring: Twisted, dt: float, rng: np.random.Generator) -> tuple[Twisted, float]:
        """Run one trajectory and its Metropolis test. Also return the chance that it had."""

        def move(place: PhasePoint, shift: np.ndarray) -> PhasePoint:
            beads = place.position + self._spread(shift, ring.twist)
            return self._place(Twisted(beads, *self._pes(beads), ring.twist))

        n_steps = min(math.ceil(_DURATION / self._slowest / dt), _MOST_STEPS)
        dt *= 1 - _JITTER * rng.random()
        velocity = rng.standard_normal(ring.beads.shape)
        there, _, chance = leap(self._place(ring), velocity, dt, n_steps, move)
        return there.known if rng.random() < chance else ring, chance
