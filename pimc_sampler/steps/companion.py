"""The graphs evaluated beside each draw: observables' fields, and the bead error's terms."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pimc_sampler import _names
from pimc_sampler.compiled.functions import ModelFunctions
from pimc_sampler.estimators.recording import recipes_of
from pimc_sampler.model.variables import foreign_terms, ring_of, variable_beside
from pimc_sampler.ops.bead_functions import BeadGraph
from pimc_sampler.ops.continuity import is_continuous
from pimc_sampler.paths import Path

# An observable's gradient serves as a field if its divergence takes at most so many passes.
_MOST_PASSES = 4


class Companion:
    """`own` gives the range of each observable's fields, and `terms` the place of each statistic.

    `q` may be a ring written by hand, for which there is nothing.
    """

    def __init__(self, model: pm.Model, q: Any, described: bool, with_fields: bool) -> None:
        self.own: dict[str, range] = {}
        self.terms: dict[str, slice] = {}
        self.functions: ModelFunctions | None = None
        self.n_fields = self.fields_end = self.size = 0
        recipes = recipes_of(model, q) if described else {}
        if not recipes:
            return
        ring, value = ring_of(q), model.rvs_to_values[q]
        springs, outputs = ring.springs, []
        for name, recipe in recipes.items():
            if with_fields and recipe.operator and recipe.operator.shape == recipe.shape:
                fields = _fields(recipe.operator, ring.path, q)
                self.own[name] = range(self.n_fields, self.n_fields + len(fields) // 2)
                self.n_fields += len(fields) // 2
                outputs += fields
        self.size = self.fields_end = self.n_fields * (springs.n_beads + 1) * springs.mass.size

        force, rest_logp = pt.tensor(dtype="float64", shape=springs.shape), pt.dscalar()
        if _stands_alone(model, q):
            for name, recipe in recipes.items():
                if terms := ring.action.bead_terms(recipe, q, force, _share(model, q, rest_logp)):
                    size = 1 + (len(terms) - 1) * math.prod(recipe.shape)
                    self.terms[name + ring.action.bead_terms_suffix] = slice(
                        self.size, self.size + size
                    )
                    self.size += size
                    outputs += terms
        if outputs:
            outputs = model.replace_rvs_by_values([x.astype("float64") for x in outputs])
            self.functions = ModelFunctions(
                model, value, springs.shape, [outputs], True, (force, rest_logp)
            )


def _stands_alone(model: pm.Model, q: pt.TensorVariable) -> bool:
    """Whether the force on the beads is that of the ring's own potential, and says all of it."""
    ring, term = ring_of(q), variable_beside(model, q, _names.POTENTIAL_TERM)
    others = {variable for variable in model.free_RVs if variable is not q}
    with model:
        return (
            ring.path.error_powers is None
            and ring.path.is_plain
            and others.isdisjoint(ancestors([term]))
            and not foreign_terms(model, q, q)
            and ring.forces.is_smooth()
        )


def _share(model: pm.Model, q: pt.TensorVariable, rest_logp: Any) -> pt.TensorVariable:
    """The potential's share of the action, at no cost unless the model has other terms."""
    ring = ring_of(q)
    if len(model.basic_RVs) + len(model.potentials) == 2 or ring.forces.costly:
        return -rest_logp  # other terms are independent of this ring, and add only noise
    return -variable_beside(model, q, _names.POTENTIAL_TERM)


def _fields(operator: BeadGraph, path: Path, beads: Any) -> list[pt.TensorVariable]:
    """For each entry, its gradient at the beads, and the sums of that field's diagonal slopes."""
    bead, width = operator.bead, path.springs.mass.size
    if width * math.prod(operator.shape) > _MOST_PASSES or path.points_per_bead > 1 or path.frame:
        return []
    if not is_continuous(operator.value, bead):
        return []
    points, found = path.points(beads), []
    for entry in np.ndindex(operator.shape):
        field = pt.grad(operator.value[entry], bead, disconnected_inputs="ignore")
        if not is_continuous(field, bead):
            return []
        slopes = [
            pt.grad(field[axis], bead, disconnected_inputs="ignore")[axis]
            for axis in np.ndindex(bead.type.shape)
        ]
        sums = pt.stack([operator.over(points, slope).sum() for slope in slopes])
        found += [operator.over(points, field), sums]
    return found
