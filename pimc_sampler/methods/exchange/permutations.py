"""Changes in which particle's path leads to which."""

import math

import numpy as np

from pimc_sampler.methods.exchange.kernels import swap_ends
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.moves import LogDensity, Move, Proposal

_TARGET_ACCEPT = 0.5


class Permutations(Move):
    """A walk that is exact for free particles, whose end the potential then judges.

    Set `links` to the actions of the straight paths first. Warm-up tunes the walk's length.
    """

    name = "exchange"
    _SAVED = ("log_swaps", "walks_learnt")
    links: np.ndarray

    def __init__(self, ring: Ring) -> None:
        super().__init__(ring)
        self.begin(ring.first_bead, True)

    def begin(self, start: np.ndarray, tuning: bool) -> None:
        self.log_swaps = math.log(len(start) / 2)
        self.walks_learnt = 0

    def propose(self, value: np.ndarray, density: LogDensity, rng: np.random.Generator) -> Proposal:
        new = value.copy()
        paths = np.arange(len(value))
        swap_ends(self.links, new, rng.random((round(math.exp(self.log_swaps)), 3)))
        if np.array_equal(new, value):
            return Proposal(value, 0.0)
        free = self.links[paths, value].sum() - self.links[paths, new].sum()
        return Proposal(new, density(new) - density(value) - free)

    def learn(self, probability: float, accepted: bool) -> None:
        self.walks_learnt += 1
        change = min(0.2, 20 / self.walks_learnt) * (probability - _TARGET_ACCEPT)
        most = 2 * math.log(self.ring.springs.bead_shape[0])
        self.log_swaps = min(max(self.log_swaps + change, 0.0), most)
