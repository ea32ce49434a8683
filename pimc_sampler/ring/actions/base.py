"""What every action answers. The defaults are those of a potential with one level."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.forces import Forces
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph
from pimc_sampler.graphs.correlation import Autocorrelation
from pimc_sampler.graphs.tracing import Tracing
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.centroid import Bias
from pimc_sampler.ring.paths import Path
from pimc_sampler.ring.terms import Term, Variables

if TYPE_CHECKING:
    from pimc_sampler.ring.description import Ring


@dataclass(frozen=True)
class Recipe:
    # The name of the ring.
    ring: str
    kind: Literal["operator", "correlation", "kinetic", "potential", "total", "heat"]
    # (action, beads, levels) -> the estimator
    build: Callable[[Any, pt.TensorVariable, Any], pt.TensorVariable]
    shape: tuple[int, ...] = ()
    # For the mean of a function of one bead: that function.
    operator: BeadGraph | None = None
    # For a kinetic energy: the factor on that of each coordinate.
    weights: Any = 1.0
    # For an energy under the Trotter action: (action, beads, force, potential share) -> the
    # estimator, with no further call on the potential.
    from_force: Callable[..., pt.TensorVariable] | None = None


@dataclass(frozen=True, eq=False)
class Action(Term):
    """The way that the potential enters a ring's weight. `levels` is the beads' levels or None."""

    path: Path
    forces: Forces

    name: ClassVar[str]
    # Stands for it in stored traces, and so can never change. Paths draw on the same numbers.
    code: ClassVar[int]
    # The powers of 1/N in the leading error, and in the next.
    error_powers: ClassVar[tuple[int, int]]
    refusals: ClassVar[Mapping[str, str]] = {
        "Populations": "q={name!r} has one level. Populations needs a MultiLevelRingPolymer."
    }
    # Operators are measured on every so many beads.
    stride: ClassVar[int] = 1
    # Whether its weight may be negative.
    is_signed: ClassVar[bool] = False
    bead_terms_are_weighted: ClassVar[bool] = False
    has_level_variable: ClassVar[bool] = False

    @property
    def n_levels(self) -> int:
        """0 for a scalar potential, as distinct from a 1 x 1 matrix."""
        return 0

    def check(self, ring: "Ring") -> None:
        n_beads = ring.springs.n_beads
        if spare := -n_beads % self.stride:
            raise ValueError(
                f'{n_beads=} does not suit action="{self.name}", which takes beads {self.stride} '
                f"at a time. Use n_beads={n_beads + spare}."
            )

    def actions(self, ring: "Ring", variables: Variables) -> dict[str, pt.TensorVariable]:
        levels = variables.get(_names.LEVELS)
        share = ring.action_in(variables).potential_share(variables[""], levels)
        return {_names.POTENTIAL_TERM: share}

    def in_cell(self, cell: PeriodicCell, impulses: bool = False) -> "Action":
        """Give this action in a cell that has changed. For `impulses`, see `Tracing`."""
        forces = replace(self.forces, cell=cell, impulses=impulses)
        return replace(self, path=replace(self.path, cell=cell), forces=forces)

    def potential_share(
        self, beads: pt.TensorVariable, levels: Any, strength: Any = 1.0, mass_divisor: Any = 1.0
    ) -> pt.TensorVariable:
        """Give S_N less its springs, with V times `strength` and the mass over `mass_divisor`."""
        # Energy estimators are derivatives in those two.
        raise NotImplementedError

    def bead_terms(
        self, recipe: Recipe, beads: pt.TensorVariable, force: Any, share: Any, bias: Bias | None
    ) -> list[pt.TensorVariable]:
        """U, δ and perhaps B, such that A(∞) - A(N) = ⟨δ⟩ - cov(B, U). Empty if there are none.

        B is the estimator itself if it is left out. `share` is the value of `potential_share`, and
        `force` minus its gradient, with that of any `bias`.
        """
        return []

    def operator(self, f: BeadFunction, near: np.ndarray) -> BeadGraph:
        """A user's operator, checked at points around the bead `near`."""
        operator = BeadGraph("f", f, self.path.point_shape, tracing=Tracing(self.path.cell))
        self.path.require_symmetric(operator, near)
        return operator

    def measuring_points(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        points = self.path.points(beads)
        return points[:: self.stride] if self.stride > 1 else points

    def estimates(self, operator: BeadGraph, beads: pt.TensorVariable, levels: Any) -> Any:
        """An operator's estimate at each measuring point."""
        return operator.over(self.measuring_points(beads))

    def correlation(self, operator: BeadGraph, beads: pt.TensorVariable) -> pt.TensorVariable:
        """The estimate of ⟨f(τ) f(0)⟩, with a row for each of the N / `stride` lags."""
        values = operator.over(self.measuring_points(beads))
        by_point = Autocorrelation()(values.reshape((values.shape[0], -1)))
        shape = (self.path.springs.n_beads // self.stride, *operator.shape)
        return pt.specify_shape(by_point[:: self.path.points_per_bead].reshape(shape), shape)
