"""A path that may wind around its period."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.graphs.continuity import mark_discontinuity
from pimc_sampler.methods.winding.shifts import WindingShifts
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import PATHS
from pimc_sampler.ring.paths.base import SEAM, Record
from pimc_sampler.ring.paths.walled import Walled
from pimc_sampler.ring.records import record_constant
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.sampler.moves import BeadMove, ChainMove
from pimc_sampler.sampler.setup import Setup

# A link is never longer than this many of its standard deviations.
_LONGEST_LINK = 9.0


class Winding(Walled):
    """The last bead is joined to every image of the first, and the weights are summed.

    So the beads are a continuous path, whose ends lie W periods apart if it winds W times.
    Coordinates without a period may have walls.
    """

    winds = True
    traits = ("winding",)

    def record(self, ring: Ring, name: str) -> None:
        super().record(ring, name)
        record_constant(name + _names.WINDING_DATA, 1.0)

    @classmethod
    def is_in(cls, record: Record) -> bool:
        return bool(record(_names.WINDING_DATA))

    def moves(self, setup: Setup) -> list[ChainMove]:
        return [BeadMove(WindingShifts(ring_of(setup.q)), "winding")]

    def extra_action(self, beads: pt.TensorVariable, mass_divisor: Any = 1.0) -> Any:
        _, log_weights, direct = self._images(beads, mass_divisor)
        summed = pt.logsumexp(log_weights, axis=0)
        return super().extra_action(beads, mass_divisor) - pt.sum(summed + direct)

    def virial_centre(self, beads: pt.TensorVariable, mass_divisor: Any = 1.0) -> pt.TensorVariable:
        """A path that winds is a closed one plus a ramp, and only the first is scaled."""
        n_beads = self.springs.n_beads
        ramp = (np.arange(n_beads)[:, None] - (n_beads - 1) / 2) / n_beads
        rise = self._mean_travel(beads, mass_divisor, 1)
        return beads.mean(axis=0) + (ramp * rise).reshape(self.springs.shape)

    def virial_action(
        self, beads: pt.TensorVariable, scaled: pt.TensorVariable, mass_divisor: Any, factor: Any
    ) -> Any:
        squares = self._mean_travel(beads, mass_divisor, 2)
        ramp = pt.sum(self._link_stiffness(mass_divisor * factor) * squares) / self.springs.n_beads
        return ramp + super().extra_action(scaled, mass_divisor * factor)

    @property
    def _periodic(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.periods))

    def _images(self, beads: pt.TensorVariable, mass_divisor: Any) -> tuple[Any, Any, Any]:
        """Give W times the period and its log weight, by image (rows) and periodic coordinate."""
        # The action of the direct link follows, which the Gaussian part has counted.
        springs = self.springs
        periodic = self._periodic
        flat = self._flat(beads)
        period = self.periods[periodic]
        stiffness = self._link_stiffness(mass_divisor)[periodic]
        spread = springs.hbar * np.sqrt(springs.beta_n / springs.mass.ravel()[periodic])
        reach = int(np.ceil(np.max(_LONGEST_LINK * spread / period)))
        gap = (flat[0] - flat[-1])[periodic]
        nearest = mark_discontinuity(pt.floor(0.5 - gap / period), SEAM)
        travel = (nearest + np.arange(-reach, reach + 1.0)[:, None]) * period
        return travel, -stiffness * (gap + travel) ** 2, stiffness * gap**2

    def _mean_travel(self, beads: pt.TensorVariable, mass_divisor: Any, power: int) -> Any:
        """The mean power of W times the period, given the beads, for every coordinate."""
        travel, log_weights, _ = self._images(beads, mass_divisor)
        weights = pt.exp(log_weights - pt.logsumexp(log_weights, axis=0, keepdims=True))
        means = pt.sum(weights * travel**power, axis=0)
        return pt.zeros(self.springs.mass.size)[self._periodic].set(means)


PATHS.append(Winding)
