"""The fourth-order action of Suzuki and Chin."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.graphs.numbers import number
from pimc_sampler.ring.actions.base import Action
from pimc_sampler.ring.terms import no_momenta


class SuzukiChin(Action):
    """Simpson's weights on V, and β_N³ħ²|∇V|²/9m on the odd beads, which are only auxiliary."""

    name = "suzuki_chin"
    code = 1
    error_powers = (4, 6)
    stride = 2
    traits = ("suzuki_chin",)
    refusals = {
        "levels": (
            "action='suzuki_chin' has no estimators for several levels. Use action=\"trotter\"."
        ),
        "no Hessian": (
            "action='suzuki_chin' needs second derivatives, which a calculator does not give. "
            'Use action="trotter".'
        ),
        "RadiusOfGyration": (
            'RadiusOfGyration has no fourth-order estimator, so action="suzuki_chin" would not '
            'give the accuracy that it promises. Use action="trotter".'
        ),
        **no_momenta("the Suzuki-Chin action"),
        **Action.refusals,
    }

    def potential_share(
        self, beads: pt.TensorVariable, levels: Any, strength: Any = 1.0, mass_divisor: Any = 1.0
    ) -> pt.TensorVariable:
        springs = self.path.springs
        points = self.path.points(beads)
        simpson = np.tile([2 / 3, 4 / 3], springs.n_beads // 2)
        weighted = pt.sum(simpson * self.forces.energies(points))
        gradients = self.forces.gradients(points[1::2])
        squared_force = pt.sum(gradients**2 * (mass_divisor / self.path.mass))
        factor = number("correction", springs.beta_n**3 * springs.hbar**2 / 9)
        return self.path.beta_n * strength * weighted + factor * strength**2 * squared_force
