"""Checks on a target that its graph cannot settle."""

import math
from typing import NamedTuple

import numpy as np

from pimc_sampler.dynamics.chain import Chain
from pimc_sampler.springs import to_modes

_TRIALS = 8
# Across a seam, in periods.
_GAP = 1e-13
_LARGEST_JUMP = 1e-8
_SWELLING = 0.04


def seam_crossings(start: np.ndarray, period: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of rings, alike but that some beads have crossed the end of a coordinate's period.

    The other coordinates are at `start`, or anywhere in their cell.
    """
    rng, flat = np.random.default_rng(0), start.reshape(len(start), -1)
    periodic, pairs = np.isfinite(period), []
    for c in np.flatnonzero(periodic):
        for trial in range(2 if len(period) == 1 else max(2, _TRIALS // periodic.sum())):
            before = flat.copy()
            if trial % 2:
                before[:, periodic] = (
                    rng.uniform(-0.5, 0.5, flat[:, periodic].shape) * period[periodic]
                )
            before[:, c] = (0.5 - _GAP) * period[c]
            after, crossing = before.copy(), rng.random(len(flat)) < 0.5
            crossing[trial % len(flat)] = True
            after[crossing, c] = (0.5 + _GAP) * period[c]
            pairs.append((before.reshape(start.shape), after.reshape(start.shape)))
    return pairs


def is_seamless(chain: Chain, period: np.ndarray) -> bool:
    """Whether the density is continuous where coordinates are wrapped."""
    with chain.excursion():
        for pair in seam_crossings(chain.beads, period):
            before, after = (
                chain.rest_logp if chain.logp_at(x) > -np.inf else np.nan for x in pair
            )
            if not abs(after - before) <= _LARGEST_JUMP + 1e-13 * abs(before):
                return False
        return True


def missed_virial(chain: Chain) -> float:
    """A sample of the kinetic energy, in kT, that the virial misses at walls and jumps.

    The virial is the response of the action to a swelling of the ring. A finite swelling also meets
    what the slope does not show.
    """
    before = Sample.of(chain)
    centroid = chain.beads.mean(axis=0)
    with chain.excursion():
        if chain.logp_at(centroid + (1 + _SWELLING) * (chain.beads - centroid)) == -np.inf:
            return 1 / (2 * _SWELLING)
        work = np.sum((before.force + chain.force) * (chain.modes - before.modes)) / 2
        return -math.expm1(min(chain.rest_logp - before.logp - work, 5.0)) / (2 * _SWELLING)


class Sample(NamedTuple):
    """A point in normal modes, and the force and log density there, without the springs."""

    modes: np.ndarray
    force: np.ndarray
    logp: float

    @classmethod
    def of(cls, chain: Chain) -> "Sample":
        return cls(chain.modes.copy(), chain.force.copy(), chain.rest_logp)


def unexplained_change(start: Sample, calls: list[tuple[np.ndarray, list[np.ndarray]]]) -> float:
    """The change in log density over the next one or two `calls`, less the work of the forces.

    Three points are joined by a parabola, on which Simpson's rule is exact for an oscillator.
    """
    if not calls:
        return np.nan
    shape, change = start.modes.shape, calls[-1][1][1] - start.logp
    positions = [start.modes, *(to_modes(beads).reshape(shape) for beads, _ in calls)]
    forces = np.array([start.force, *(to_modes(found[0]).reshape(shape) for _, found in calls)])
    moves = np.diff(positions, axis=0)
    if len(moves) == 1:
        return float(change - np.sum(forces * moves) / 2)
    tangents = np.tensordot([[3, -1], [4, 4], [-1, 3]], moves, axes=1)
    return float(change - np.sum(forces * tangents) / 6)
