"""Putting an estimator in the model."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.records import add_dim, bead_dims, record_constant, record_unit
from pimc_sampler.ring.variables import ring_of


def sum_by_atom(values: pt.TensorVariable) -> pt.TensorVariable:
    if not values.ndim:
        raise ValueError("per_atom=True needs atoms, but bead_shape=(). Drop per_atom.")
    return values.sum(axis=tuple(range(1, values.ndim)))


def with_recipe(variable: pt.TensorVariable, recipe: Recipe) -> pt.TensorVariable:
    variable.tag.recipe = recipe
    return variable


def recipes_of(model: pm.Model, q: pt.TensorVariable) -> dict[str, Recipe]:
    """Those of the estimators on the ring `q`, by name."""
    found = {x.name: getattr(x.tag, "recipe", None) for x in model.deterministics}
    return {name: recipe for name, recipe in found.items() if recipe and recipe.ring == q.name}


def mark_no_event(variable: pt.TensorVariable) -> None:
    record_constant(pm.modelcontext(None), variable.name + _names.NO_EVENT, 1.0, [])


def record(
    name: str, q: pt.TensorVariable, value: Any, dimension: str | None, is_smooth: bool = True
) -> pt.TensorVariable:
    """A Deterministic, with its unit where the ring has units. A vector is one by atom."""
    model = pm.modelcontext(None)
    units = ring_of(q).units
    dims = bead_dims(model, q.name, ring_of(q).springs.bead_shape)[: value.ndim == 1]
    path = ring_of(q).path
    if dims and path.frame is not None:
        value = path.for_all_atoms(value)
        dims = [add_dim(model, q.name + "_atom", range(path.point_shape[0]))]
    variable = pm.Deterministic(name, value, dims=tuple(dims) or None)
    if units is not None and dimension is not None:
        record_unit(model, variable.name, getattr(units, dimension))
    if is_smooth:
        mark_no_event(variable)
    return variable
