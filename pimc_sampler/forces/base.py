"""What every source of forces answers."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.ops.point_functions import PointFunction
from pimc_sampler.periodic import PeriodicCell

# These mark energies that no graph describes, and the cutoff of a pair potential.
OPAQUE, CUTOFF = "opaque", "cutoff"


@dataclass
class Tracing:
    """A user's function stands between a ring and its pair sums, and passes on only positions."""

    # None if it is as at the start.
    cell: PeriodicCell | None = None
    # Whether slopes are to include the push of the pairs that cross a cutoff.
    impulses: bool = False
    # Each pair sum with a box adds its own.
    cells: list[PeriodicCell] = field(default_factory=list)

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Tracing | None] = ContextVar("tracing", default=None)


def current_tracing() -> Tracing:
    return _current.get() or Tracing()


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
    # Whether each force is an outside calculation: dear to repeat, and with no graph to read.
    costly: ClassVar[bool] = False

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

    def is_smooth(self, cutoffs: bool = True) -> bool:
        """Whether its slopes tell all that matters: it is continuous, but for any `cutoffs`."""
        return True

    def at_points(self, period: np.ndarray | None) -> PointFunction | None:
        """The potential for a survey of its shape, if it is cheap and has a fixed one."""
        return None

    def find_cell(self) -> PeriodicCell | None:
        """The one periodic cell that it knows all about, if there is such."""
        return None

    def prepare_for_pressure(self) -> None:
        """Make ready for a slope in the cell, or raise if that would be wrong."""

    def cheap_gradient(self, gradient: pt.TensorVariable) -> pt.TensorVariable:
        """A cheaper graph that may drive exact trajectories in place of this one."""
        return gradient

    def calculate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """If it is costly: the energies and forces at `points`, in numbers."""
        raise NotImplementedError

    def failures(self) -> tuple[int, str]:
        """How many of its calculations have failed in this process, and why the last did."""
        return 0, ""

    def send_along(self, statistic: float, points: np.ndarray, cell: PeriodicCell | None) -> float:
        """A draw's statistic, with whatever the process that records it will need."""
        return statistic
