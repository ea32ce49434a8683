"""Hops between levels."""

from typing import cast

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.methods.levels.explicit import ExplicitLevels
from pimc_sampler.methods.levels.sweep import sweep
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.moves import Density, Move, Proposal


class SurfaceHops(Move):
    """Each sweep offers every bead a hop, and then all beads one together. It costs O(N)."""

    name = "hop"

    def __init__(self, ring: Ring, n_sweeps: int = 1) -> None:
        super().__init__(ring)
        self.n_sweeps = n_sweeps

    def graph(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        return cast(ExplicitLevels, self.ring.action).link_log_weights(beads)

    def propose(self, value: np.ndarray, density: Density, rng: np.random.Generator) -> Proposal:
        levels = np.array(value, dtype=np.int64)
        uniforms = rng.random((self.n_sweeps, len(levels) + 1, 2))
        rate = sweep(np.ascontiguousarray(density(levels)), levels, uniforms)
        return Proposal(levels, 0.0, rate)
