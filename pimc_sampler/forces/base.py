"""What every source of forces answers."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler.graphs.point_functions import PointFunction
from pimc_sampler.periodic import PeriodicCell

# These mark energies that no graph describes, and the cutoff of a pair potential.
OPAQUE = "opaque"
CUTOFF = "cutoff"


@dataclass(frozen=True, eq=False)
class Forces:
    potential: Any
    bead_shape: tuple[int, ...]
    # Those of `Tracing`.
    cell: PeriodicCell | None = None
    impulses: bool = False

    # Whether numba can run its graph without Python.
    compiles: ClassVar[bool] = True
    has_hessian: ClassVar[bool] = True
    # Whether another code calculates each force, so that there is no graph to read.
    is_external: ClassVar[bool] = False

    @classmethod
    def accepts(cls, potential: Any) -> bool:
        raise NotImplementedError

    @property
    def traits(self) -> tuple[str, ...]:
        """The words by which a ring's terms know these forces, and may refuse them."""
        return () if self.has_hessian else ("no Hessian",)

    def energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        """The energy at each of `points`, as a graph with a gradient."""
        raise NotImplementedError

    def gradients(self, points: pt.TensorVariable) -> pt.TensorVariable:
        """Give ∇V at each of `points`."""
        return pt.grad(self.energies(points).sum(), points, disconnected_inputs="ignore")

    def is_smooth(self, cutoffs: bool = True) -> bool:
        """Whether its gradients tell all that matters: it is continuous, but for any `cutoffs`."""
        return True

    def may_jump(self) -> bool:
        """Whether it may have a jump, or a step that is too thin for draws to feel its forces."""
        return True

    def at_points(self, period: np.ndarray | None) -> PointFunction | None:
        """The potential for a survey of its shape, if it is cheap and has a fixed one."""
        return None

    def bound_to(self, model: pm.Model) -> "Forces":
        """Bind the forces to the data of that model, whichever model they are then used in."""
        return self

    def find_cell(self) -> PeriodicCell | None:
        """The one periodic cell that it knows all about, if there is such."""
        return None

    def among_particles(self, values: np.ndarray) -> np.ndarray:
        """Pick the atoms' entries of `values`, if it also has entries for sites without mass."""
        return values

    def require_units(self, units: str | None) -> None:
        """Raise if it has assumed other units than these, which are the ring's."""

    def prepare_for_pressure(self, cell: PeriodicCell, near: np.ndarray) -> None:
        """Prepare the gradient in the cell, or raise if it is wrong around the bead `near`."""

    def has_sums(self) -> bool:
        """Whether its graph has costly sums over pairs, which `cheap_energies` leaves out."""
        return False

    def bytes_for_pairs(self, n_points: int) -> float:
        """Estimate the memory that sums over pairs take on so many beads."""
        return 0.0

    def cheap_energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        raise NotImplementedError

    def calculate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Calculate the energies and forces at `points` in numbers. Only external forces can."""
        raise NotImplementedError

    def failures(self) -> tuple[int, str]:
        """Give the number of calculations that failed in this process, and why the last did."""
        return 0, ""

    def send_along(self, statistic: float, points: np.ndarray, cell: PeriodicCell | None) -> float:
        """A draw's statistic, with whatever the process that records it will need."""
        return statistic
