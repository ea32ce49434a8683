"""The primitive action."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.actions.base import Action


class Trotter(Action):
    """β_N Σ V(q_j). Second order, for one force a bead."""

    name, code, error_powers = "trotter", 0, (2, 4)

    def potential_share(
        self, beads: pt.TensorVariable, levels: Any, strength: Any = 1.0, lightness: Any = 1.0
    ) -> pt.TensorVariable:
        weight = np.float64(self.path.springs.beta_n) / self.path.points_per_bead
        return weight * strength * self.forces.energies(self.path.points(beads)).sum()
