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
        """As a `Term`'s."""
        return () if self.has_hessian else ("no Hessian",)

    def energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        """The energy at each of `points`, as a graph with a gradient."""
        raise NotImplementedError

    def gradients(self, points: pt.TensorVariable) -> pt.TensorVariable:
        """∇V at each of `points`."""
        return pt.grad(self.energies(points).sum(), points, disconnected_inputs="ignore")

    def is_smooth(self, cutoffs: bool = True) -> bool:
        """Whether its gradients tell all that matters: it is continuous, but for any `cutoffs`."""
        return True

    def at_points(self, period: np.ndarray | None) -> PointFunction | None:
        """The potential for a survey of its shape, if it is cheap and has a fixed one."""
        return None

    def bound_to(self, model: pm.Model) -> "Forces":
        """These forces with the data of that model, whichever model they are then used in."""
        return self

    def find_cell(self) -> PeriodicCell | None:
        """The one periodic cell that it knows all about, if there is such."""
        return None

    def among_particles(self, values: np.ndarray) -> np.ndarray:
        """Those of the atoms, if `values` also has entries for sites that have no mass."""
        return values

    def require_units(self, units: str | None) -> None:
        """Raise if it has assumed other units than these, which are the ring's."""

    def prepare_for_pressure(self, cell: PeriodicCell, near: np.ndarray) -> None:
        """Make ready for a gradient in the cell, or raise if that is wrong around the bead `near`."""

    def has_sums(self) -> bool:
        """Whether its graph has costly sums over pairs, which `cheap_energies` leaves out."""
        return False

    def bytes_for_pairs(self, n_points: int) -> float:
        """About what those sums take, on so many beads."""
        return 0.0

    def cheap_energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        raise NotImplementedError

    def calculate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """If it is external: the energies and forces at `points`, in numbers."""
        raise NotImplementedError

    def failures(self) -> tuple[int, str]:
        """How many of its calculations have failed in this process, and why the last did."""
        return 0, ""

    def send_along(self, statistic: float, points: np.ndarray, cell: PeriodicCell | None) -> float:
        """A draw's statistic, with whatever the process that records it will need."""
        return statistic
