"""Several levels, with each bead's kept as a variable."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.methods.levels.action import LevelAction
from pimc_sampler.methods.levels.ops import bead_matrices, links
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.terms import Variables
from pimc_sampler.ring.variables import RingRV


class LevelsRV(RingRV):
    """The random variable of each bead's level, which `SurfaceHopping` moves."""

    name = "ring_levels"
    dtype = "int64"
    _print_name = ("RingLevels", "\\operatorname{RingLevels}")

    def logp(self, value: pt.TensorVariable) -> pt.TensorVariable:
        return pt.switch((value >= 0) & (value < self.ring.action.n_levels), 0.0, -np.inf)

    def start(self) -> pt.TensorVariable:
        return pt.zeros(self.ring.springs.n_beads, dtype="int64")


class ExplicitLevels(LevelAction):
    """The weight is the product over beads of the entry [its level, the next bead's]."""

    has_level_variable = True
    refusals = LevelAction.refusals | {
        "correlation of a matrix": (
            "f is a matrix, and marginalize=False has no estimator for its correlation. "
            "Use marginalize=True."
        )
    }

    def variables(self, ring: Ring) -> Variables:
        return {_names.LEVELS: LevelsRV(ring).variable((ring.springs.n_beads,))}

    def potential_share(
        self, beads: pt.TensorVariable, levels: Any, strength: Any = 1.0, mass_divisor: Any = 1.0
    ) -> pt.TensorVariable:
        mixing, diagonal = bead_matrices(self.packed(beads, strength))
        return pt.sum(links(_damping(diagonal), levels) - pt.log(abs(links(mixing, levels))))

    def link_log_weights(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        """log |M_k[i, j]|, with shape (N, L, L)."""
        mixing, diagonal = bead_matrices(self.packed(beads))
        return pt.log(abs(mixing)) - _damping(diagonal)

    def sign(self, beads: pt.TensorVariable, levels: Any) -> pt.TensorVariable:
        return pt.prod(pt.sign(links(bead_matrices(self.packed(beads))[0], levels)))

    def matrix_estimates(self, matrices: Any, beads: Any, levels: Any) -> pt.TensorVariable:
        # (A M)[l, l'] / M[l, l'], where the factor of D on the right cancels.
        mixing, diagonal = bead_matrices(self.packed(beads))
        uphill = 0.5 * (diagonal[:, :, None] - diagonal[:, None, :])
        scaled = matrices * pt.exp(pt.minimum(uphill, 600.0))
        inserted = (scaled[:, :, :, None] * mixing[:, None, :, :]).sum(axis=2)
        return links(inserted, levels) / links(mixing, levels)


def _damping(diagonal: pt.TensorVariable) -> pt.TensorVariable:
    return 0.5 * (diagonal[:, :, None] + diagonal[:, None, :])
