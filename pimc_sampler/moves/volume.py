"""Changes of the volume, at constant pressure."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler.model.description import Ring
from pimc_sampler.moves.base import Density, Move, Proposal

_TARGET_ACCEPT = 0.35


class VolumeScalings(Move):
    """A random walk in log V, which carries each atom's centroid along and keeps its ring's shape.

    The width grows from small, so that a calculator meets no crushed structure.
    """

    name = "volume"
    _SAVED = ("log_width", "n_learnt")

    def __init__(self, ring: Ring) -> None:
        super().__init__(ring)
        self.begin(ring.first_bead, True)

    def begin(self, start: np.ndarray, tuning: bool) -> None:
        self.log_width, self.n_learnt = math.log(0.02 / self.ring.springs.bead_shape[0] ** 0.5), 0

    def graph(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        return pm.modelcontext(None).logp()

    def propose(self, value: np.ndarray, density: Density, rng: np.random.Generator) -> Proposal:
        # Steps near zero achieve nothing, so the lengths keep clear of it.
        step = math.copysign(0.5, side := rng.uniform(-1, 1)) + side
        new = np.asarray(value + math.exp(self.log_width) * step)
        return Proposal(new, float(density(new) - density(value)))

    def learn(self, probability: float, accepted: bool) -> None:
        # Not from the probability, whose last bit may differ between compilations of the density.
        self.n_learnt += 1
        self.log_width += min(0.3, 30 / self.n_learnt) * (accepted - _TARGET_ACCEPT)
        self.log_width = min(self.log_width, 0.5)
