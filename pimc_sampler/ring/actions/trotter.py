"""The primitive action."""

from typing import Any

import pytensor.tensor as pt

from pimc_sampler.graphs.numbers import number
from pimc_sampler.ring.actions.base import Action, Recipe
from pimc_sampler.ring.centroid import Bias


class Trotter(Action):
    """β_N Σ V(q_j). Second order, for one force a bead."""

    name = "trotter"
    code = 0
    error_powers = (2, 4)

    def potential_share(
        self, beads: pt.TensorVariable, levels: Any, strength: Any = 1.0, mass_divisor: Any = 1.0
    ) -> pt.TensorVariable:
        weight = number("weight", self.path.springs.beta_n / self.path.points_per_bead)
        return weight * strength * self.forces.energies(self.path.points(beads)).sum()

    def bead_terms(
        self, recipe: Recipe, beads: pt.TensorVariable, force: Any, share: Any, bias: Bias | None
    ) -> list[pt.TensorVariable]:
        """The correction of Takahashi and Imada, to first order.

        It adds U = β_N³ħ² Σ|∇V|²/24m to the action, and shifts each bead by β_N²ħ²∇V/12m where an
        operator is measured. For an energy, δ and B are the derivatives of U and of the action.
        A bias sees the beads' mean, from which the centroid of the whole path strays a little.
        """
        springs = self.path.springs
        cell = self.path.cell
        force = cell.true_forces(force) if cell else force
        beta = self.path.beta
        reach = number("reach", springs.beta_n * springs.hbar**2 / (12 * springs.mass))
        by_coordinate = pt.sum(force**2, axis=0) * reach / 2
        total = by_coordinate.sum()
        # U's response to the strength of the potential.
        response = 2 * total
        if bias:
            gradient, curvature = (x / springs.n_beads for x in bias.gradients(beads))
            by_coordinate -= curvature * reach / 2
            total = by_coordinate.sum()
            response += pt.sum(force * gradient * reach)
        stretch = self.path.spring_action(beads).sum(axis=0)
        match recipe.kind:
            case "operator" | "correlation":
                shift = cell.carry_back(reach * force) if cell else reach * force
                # A stiff bias makes the shift large, so its square must cancel.
                ends = (beads + shift / 2, beads - shift / 2) if bias else (beads, beads - shift)
                here, there = (recipe.build(self, x, None) for x in ends)
                return [total, there - here]
            case "kinetic":
                axes = tuple(range(len(recipe.shape), stretch.ndim))
                weights = recipe.weights / beta
                terms = (pt.sum(x * weights, axis=axes) for x in (by_coordinate, -stretch))
                return [total, *map(self.path.for_all_atoms, terms)]
            case "potential":
                return [total, response / beta]
            case "total":
                shift = total + response if bias else 3 * total
                return [total, shift / beta, (share - stretch.sum()) / beta]
            case "heat" if not bias:  # the first and second derivatives of the action in log β
                return [total, share - stretch.sum(), share + stretch.sum()]
        return []
