"""A closed path between hard walls."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.ring.paths.base import Record
from pimc_sampler.ring.paths.closed import Closed
from pimc_sampler.ring.terms import no_momenta


class Walled(Closed):
    """A path between hard walls. Each wall multiplies each link by 1 - exp(-2m d d' / β_N ħ²).

    Here d and d' are its ends' distances from the wall. That is the chance that a free path
    between them never touches it. Without the factor, the error falls only as 1/√N.
    """

    is_plain = False
    refusals = {
        "Pressure": (
            "Pressure and Stress have no estimator with walls or winding. Drop bounds=, or give "
            "winding=False."
        ),
        **no_momenta("walls or winding"),
    }

    @classmethod
    def is_in(cls, record: Record) -> bool:
        return record(_names.BOUNDS_DATA) is not None

    def extra_action(self, beads: pt.TensorVariable, mass_divisor: Any = 1.0) -> Any:
        total = np.float64(0.0)
        flat = self._flat(beads)
        stiffness = self._link_stiffness(mass_divisor)
        for side, walls in zip((1.0, -1.0), self.bounds or (), strict=False):
            (walled,) = np.nonzero(np.isfinite(walls.ravel()))
            if len(walled):
                distance = side * (flat[:, walled] - walls.ravel()[walled])
                products = distance * pt.concatenate([distance[1:], distance[:1]])
                misses = -pt.expm1(-4 * stiffness[walled] * products)
                total -= pt.sum(pt.switch(distance > 0, pt.log(abs(misses)), -np.inf))
        return total

    def _flat(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        return beads.reshape((self.springs.n_beads, self.springs.mass.size))

    def _link_stiffness(self, mass_divisor: Any) -> pt.TensorVariable:
        """Give the springs' stiffness for a mass over `mass_divisor`, as a vector."""
        return (self.link_stiffness / mass_divisor).reshape((self.springs.mass.size,))
