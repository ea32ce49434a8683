"""Winding a ring once more, or once less."""

import itertools

import numpy as np

from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.moves import LogDensity, Move, Proposal

# A turn crosses so many barriers, each in a kink this sharp. 0 spreads it evenly over the ring.
_SHAPES = np.array([(1, 0.0), *itertools.product((1, 2, 3, 6), (1.0, 4.0, 16.0, 100.0))])


class WindingShifts(Move):
    """This symmetric move adds ± a period along the ring, in a shape that warm-up learns."""

    name = "winding"
    _SAVED = ("winding_tried", "winding_accepted")

    def __init__(self, ring: Ring) -> None:
        super().__init__(ring)
        self._periodic = np.flatnonzero(np.isfinite(ring.path.periods))
        self.begin(ring.first_bead, True)

    @classmethod
    def suits(cls, ring: Ring) -> bool:
        return ring.path.winds

    def begin(self, start: np.ndarray, tuning: bool) -> None:
        self.winding_tried, self.winding_accepted = np.ones((2, len(_SHAPES))) * [[1.0], [0.3]]
        self.winding_accepted[0] = 1.0

    def propose(self, value: np.ndarray, density: LogDensity, rng: np.random.Generator) -> Proposal:
        n_beads = len(value)
        shape, place, which, way = rng.random(4)
        odds = np.cumsum((self.winding_accepted / self.winding_tried) ** 2)
        self._shape = np.searchsorted(odds, shape * odds[-1])
        n_kinks, sharpness = _SHAPES[self._shape]
        # The shift is zero at the bead `still`, which lies midway between two kinks.
        still = int(place * n_beads)
        waves = -np.cos(2 * np.pi * n_kinks * (np.arange(n_beads) + 0.5 - still) / n_beads)
        rises = np.exp(sharpness * (waves - waves.max()))
        shift = (np.cumsum(rises) - rises) / rises.sum()
        coordinate = self._periodic[int(which * len(self._periodic))]
        period = self.ring.path.periods[coordinate]
        beads = value.copy()
        turn = np.copysign(period, way - 0.5)
        beads.reshape(n_beads, -1)[:, coordinate] += turn * (shift - shift[still])
        return Proposal(beads, density(beads) - density(value))

    def learn(self, probability: float, accepted: bool) -> None:
        self.winding_tried[self._shape] += 1
        self.winding_accepted[self._shape] += probability
