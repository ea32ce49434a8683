"""The exact move that adds one kink to a ring, or removes one, and so changes its twist.

A window of beads keeps its noise, and takes the other Gaussian. All beads after it are moved by the
symmetry, which costs no force. Where the Gaussians fit poorly, the action is switched over several
steps of dynamics (Nilmeier, Crooks, Minh and Chodera, PNAS 108, E1009).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.tunnelling.basins import ScaledSurface
from pimc_sampler.studies.splittings.instantons import BeadSegment, Kink
from pimc_sampler.studies.splittings.symmetry import Symmetry
from pimc_sampler.studies.splittings.twisted import PhasePoint, Twisted, leap

# A kink is offered this many times as often as it could be accepted.
_EAGERNESS = 4.0


class KinkTuning(NamedTuple):
    step: float
    # The logarithm of the weight that every twisted ring is given, and the steps of a switch.
    log_weight: float
    n_switching: int


class _Filled(NamedTuple):
    """A window with beads in it. The energies and gradients are of those between its ends."""

    beads: np.ndarray
    energies: np.ndarray
    gradients: np.ndarray
    action: float
    gradient_on_noise: np.ndarray


def _mixed(share: float, noise: np.ndarray, old: _Filled | None, new: _Filled | None) -> PhasePoint:
    """Mix the old and the new action, for a switch that has gone that `share` of its way."""
    if old is None or new is None:
        return PhasePoint(noise, math.inf, noise, None)
    action = (1 - share) * old.action + share * new.action
    gradient = (1 - share) * old.gradient_on_noise + share * new.gradient_on_noise
    return PhasePoint(noise, action, gradient, (old, new))


class KinkMove:
    def __init__(
        self, pes: ScaledSurface, symmetry: Symmetry, bottom: np.ndarray, kinks: list[Kink]
    ) -> None:
        self._pes = pes
        self._symmetry = symmetry
        self._kinks = kinks
        self._bottoms = np.array([symmetry(bottom, x) for x in range(symmetry.order)])

    def _wells_of(self, beads: np.ndarray) -> np.ndarray:
        offsets = self._pes.nearest(beads[:, None] - self._bottoms)
        return np.sum(offsets**2, axis=2).argmin(axis=1)

    def _readings(self, ring: Twisted) -> np.ndarray:
        """Score how well a segment holds a kink, for each kind of kink and each first bead."""
        symmetry = self._symmetry
        n_beads = len(ring.beads)
        twice = np.concatenate([ring.beads, symmetry(ring.beads, ring.twist)])
        wells = self._wells_of(twice)
        readings = np.zeros((len(self._kinks), n_beads))
        for row, (_, window, _) in zip(readings, self._kinks, strict=True):
            reached = wells[window.length - 1 :][:n_beads] - wells[:n_beads]
            (starts,) = np.nonzero((reached - window.turn) % symmetry.order == 0)
            for well in set(wells[starts]):
                own = starts[wells[starts] == well]
                offsets = symmetry(twice[own + window.cut], -well) - window.top
                row[own] = np.exp(-((self._pes.nearest(offsets) @ window.pin) ** 2) / 2)
        return readings

    def propose(
        self, ring: Twisted, tuning: KinkTuning, rng: np.random.Generator
    ) -> tuple[Twisted, float]:
        """Another ring, and the logarithm of its ratio for a Metropolis test."""
        refusal = ring, -math.inf
        n_choices = len(self._kinks) * len(ring.beads)
        if is_adding := rng.random() < 0.5:
            choice = int(rng.integers(n_choices))
        elif total := (readings := self._readings(ring)).sum():
            choice = rng.choice(n_choices, p=readings.ravel() / total)
        else:
            return refusal
        number, start = divmod(choice, len(ring.beads))
        old, new = self._kinks[number][:2][:: 1 if is_adding else -1]
        twist = (ring.twist + new.turn - old.turn) % self._symmetry.order
        log_gain = tuning.log_weight * (bool(twist) - bool(ring.twist))
        # The weight is about the inverse of what a kink costs.
        log_odds = (log_gain if is_adding else -log_gain) - tuning.log_weight
        log_chance = min(math.log(_EAGERNESS) + log_odds, 0.0)
        if is_adding and rng.random() > math.exp(log_chance):
            return refusal

        ring = ring.starting_at(self._symmetry, start)
        first, last = self._wells_of(ring.beads[[0, old.length - 1]])
        if is_adding and first != last:
            return refusal
        ring = ring.moved(self._symmetry, -first)
        filled, work = self._switch(ring, old, new, tuning, rng)
        if filled is None:
            return refusal
        rest = ring.moved(self._symmetry, new.turn - old.turn, new.cut)
        changed = rest.with_stretch(filled.beads[1:-1], filled.energies, filled.gradients, twist)
        if is_adding and not (total := self._readings(changed).sum()):
            return refusal
        log_choosing = math.log(n_choices) - math.log(total) - log_chance
        log_ratio = log_gain + new.log_volume - old.log_volume - work
        return changed, log_ratio + (log_choosing if is_adding else -log_choosing)

    def _fill(
        self, window: BeadSegment, beads: np.ndarray, energies: np.ndarray, gradients: np.ndarray
    ) -> _Filled:
        links = self._pes.nearest(np.diff(beads, axis=0))
        slip = window.slip(beads)
        pushes = gradients - np.diff(links, axis=0)
        pushes[window.cut - 1] += slip * window.pin
        action = (np.sum(links**2) + slip**2) / 2 + energies.sum()
        return _Filled(beads, energies, gradients, action, window.on_noise(pushes))

    def _switch(
        self,
        ring: Twisted,
        old: BeadSegment,
        new: BeadSegment,
        tuning: KinkTuning,
        rng: np.random.Generator,
    ) -> tuple[_Filled | None, float]:
        """The new window at the ring's start, and the work that it took to get there."""
        noise, ends = old.read(ring.beads[: old.length])

        def filled(window: BeadSegment, noise: np.ndarray) -> _Filled | None:
            if (beads := window.beads(noise, ends)) is None:
                return None
            found = self._fill(window, beads, *self._pes(beads[1:-1]))
            return found if math.isfinite(found.action) else None

        def move(share: float, place: PhasePoint, shift: np.ndarray) -> PhasePoint:
            noise = place.position + shift
            return _mixed(share, noise, filled(old, noise), filled(new, noise))

        inside = slice(1, old.length - 1)
        beads = ring.beads[: old.length]
        before = self._fill(old, beads, ring.energies[inside], ring.gradients[inside])
        if (after := filled(new, noise)) is None:
            return None, math.inf
        gaps = [after.action - before.action]
        velocity = rng.standard_normal(noise.shape)
        kept = math.exp(-tuning.step)
        for share in np.arange(1, tuning.n_switching + 1) / (tuning.n_switching + 1):
            here = _mixed(share, noise, before, after)
            there, end, chance = leap(here, velocity, tuning.step, 1, partial(move, share))
            velocity = -velocity
            if rng.random() < chance:
                noise = there.position
                before, after = there.known
                velocity = end
            velocity = kept * velocity + math.sqrt(1 - kept**2) * rng.standard_normal(noise.shape)
            gaps.append(after.action - before.action)
        return after, float(np.mean(gaps))
