"""Several levels, summed out exactly."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.methods.levels.action import LevelAction
from pimc_sampler.methods.levels.ops import LevelDensities, LevelTrace, OperatorCorrelation
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.centroid import Bias

# Each origin of a correlation between level operators costs a pass around the ring.
_ORIGINS = 4


class SummedLevels(LevelAction):
    """The weight is the trace of the product of the beads' matrices, which takes O(N) work."""

    bead_terms_are_weighted = True

    def potential_share(
        self, beads: pt.TensorVariable, levels: Any, strength: Any = 1.0, mass_divisor: Any = 1.0
    ) -> pt.TensorVariable:
        return -LevelTrace()(self.packed(beads, strength))[0][0]

    def sign(self, beads: pt.TensorVariable, levels: Any) -> pt.TensorVariable:
        return LevelTrace()(self.packed(beads))[0][1]

    def bead_terms(
        self, recipe: Recipe, beads: pt.TensorVariable, force: Any, share: Any, bias: Bias | None
    ) -> list[pt.TensorVariable]:
        """Compare with the rings of the even and the odd beads, which have four times the error.

        Their springs are exactly those of a ring half as long, so only the rest is reweighted.
        U is a third of that weight, and the result is to be divided by the weight's mean.
        """
        springs = self.path.springs
        if springs.n_beads % 2 or recipe.kind in ("correlation", "heat"):
            return []
        short = replace(springs, n_beads=springs.n_beads // 2)
        half = replace(self, path=replace(self.path, springs=short))
        rings = [pt.specify_shape(beads[first::2], short.shape) for first in (0, 1)]

        def weight(ring: pt.TensorVariable) -> pt.TensorVariable:
            gain = share - half.potential_share(ring, None)
            if bias:
                gain += bias.action(beads) - bias.action(ring)
            return half.sign(ring, None) * pt.exp(gain) / 6

        even, odd = map(weight, rings)
        here = recipe.build(self, beads, None)
        on_even, on_odd = (here - recipe.build(half, ring, None) for ring in rings)
        return [even + odd, even * on_even + odd * on_odd]

    def matrix_estimates(self, matrices: Any, beads: Any, levels: Any) -> pt.TensorVariable:
        return pt.sum(matrices * LevelDensities()(self.packed(beads)), axis=(1, 2))

    def correlation(self, operator: BeadGraph, beads: pt.TensorVariable) -> pt.TensorVariable:
        if not operator.shape:
            return super().correlation(operator, beads)
        n_beads = self.path.springs.n_beads
        packed = self.packed(beads)
        values = operator.over(self.measuring_points(beads))
        origins = np.unique(np.arange(_ORIGINS) * n_beads // _ORIGINS)
        orders = [np.roll(np.arange(n_beads), -origin) for origin in origins]
        each = [OperatorCorrelation()(packed[:, order], values[order]) for order in orders]
        return pt.specify_shape(pt.stack(each).mean(axis=0), (n_beads,))
