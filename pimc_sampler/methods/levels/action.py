"""What the two actions for a matrix potential share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.forces.function import FunctionForces
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph
from pimc_sampler.methods.levels.ops import check_level_operator, packed_entries
from pimc_sampler.ring.actions.base import Action
from pimc_sampler.ring.actions.trotter import Trotter
from pimc_sampler.ring.terms import Variables, no_momenta


@dataclass(frozen=True, eq=False)
class LevelAction(Action):
    """The action of levels: a bead has exp(-β_N D/2) exp(-β_N O) exp(-β_N D/2), for V = D + O."""

    forces: FunctionForces
    size: int

    name = Trotter.name
    code = Trotter.code
    error_powers = Trotter.error_powers
    is_signed = True
    traits = ("levels",)
    refusals = no_momenta("several levels")

    @property
    def n_levels(self) -> int:
        return self.size

    def sign_of(self, variables: Variables) -> pt.TensorVariable:
        return self.sign(variables[""], variables.get(_names.LEVELS))

    def sign(self, beads: pt.TensorVariable, levels: Any) -> pt.TensorVariable:
        raise NotImplementedError

    def packed(self, beads: pt.TensorVariable, strength: Any = 1.0) -> pt.TensorVariable:
        """The entries of β_N V at each bead."""
        springs = self.path.springs
        points = pt.specify_shape(self.path.points(beads), springs.shape)
        return packed_entries(self.forces.graph(), points, self.path.beta_n * strength)

    def operator(self, f: BeadFunction, near: np.ndarray) -> BeadGraph:
        operator = super().operator(f, near)
        check_level_operator(operator, self.size, near)
        return operator

    def estimates(self, operator: BeadGraph, beads: pt.TensorVariable, levels: Any) -> Any:
        values = super().estimates(operator, beads, levels)
        return self.matrix_estimates(values, beads, levels) if operator.shape else values

    def matrix_estimates(self, matrices: Any, beads: Any, levels: Any) -> pt.TensorVariable:
        """Give each bead's estimate of an operator on the levels, whose shape is (N, L, L)."""
        raise NotImplementedError
