"""What every source of forces answers."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.graphs.point_functions import PointFunction

# The excuses for energies that no graph describes, and for the cutoff of a pair potential.
OPAQUE, CUTOFF = "opaque", "cutoff"


@dataclass(frozen=True, eq=False)
class Forces:
    potential: Any
    bead_shape: tuple[int, ...]

    # Whether numba can run its graph without Python.
    compiles: ClassVar[bool] = True
    has_hessian: ClassVar[bool] = True
    # Whether each force is a calculation that should not be repeated.
    costly: ClassVar[bool] = False
    # Whether only its results can show that its forces are the gradient of its energy.
    opaque: ClassVar[bool] = False

    @classmethod
    def accepts(cls, potential: Any) -> bool:
        raise NotImplementedError

    @property
    def traits(self) -> tuple[str, ...]:
        """Its entries in the table of refusals."""
        return () if self.has_hessian else ("no Hessian",)

    def energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        """The energy at each of `points`, as a graph with a gradient."""
        raise NotImplementedError

    def slopes(self, points: pt.TensorVariable) -> pt.TensorVariable:
        """∇V at each of `points`."""
        return pt.grad(self.energies(points).sum(), points, disconnected_inputs="ignore")

    def is_smooth(self) -> bool:
        """Whether its slopes tell all that matters of it: it has no jump, short of a cutoff."""
        return True

    def at_points(self, period: np.ndarray | None) -> PointFunction | None:
        """The potential for a survey of its shape, if it is cheap and has a fixed one."""
        return None

    def send_along(self, statistic: float, beads: np.ndarray) -> float:
        """A draw's statistic, with whatever the process that records `beads` will need."""
        return statistic
