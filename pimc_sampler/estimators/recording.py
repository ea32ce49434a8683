"""Putting an estimator in the model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pimc_sampler import _names
from pimc_sampler.graphs.bead_functions import NUMPY_MODE, in_current_model
from pimc_sampler.graphs.notes import note_on, noted
from pimc_sampler.ring import records
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.dims import Dims
from pimc_sampler.ring.variables import Demands, ring_of


def sum_by_atom(values: pt.TensorVariable) -> pt.TensorVariable:
    if not values.ndim:
        raise ValueError("per_atom=True needs atoms, but bead_shape=(). Drop per_atom.")
    return values.sum(axis=tuple(range(1, values.ndim)))


def estimators_on(model: pm.Model, q: pt.TensorVariable) -> list[pt.TensorVariable]:
    """List all that the user records and that depends on the ring `q`, with or without a recipe."""
    shown = (x for x in model.deterministics if _names.AUXILIARY not in x.name)
    return [x for x in shown if q in ancestors([x])]


def size_of(model: pm.Model, estimator: pt.TensorVariable) -> int:
    """Count an estimator's entries."""
    recipe = note_on(estimator, Recipe)
    shape = recipe.shape if recipe and recipe.kind != "heat" else estimator.type.shape
    if None in shape:
        (value,) = model.replace_rvs_by_values([estimator])
        options = {"inputs": model.value_vars, "mode": NUMPY_MODE, "on_unused_input": "ignore"}
        shape = model.compile_fn(value.shape, **options)(model.initial_point())
    return int(math.prod(shape))


def recipes_of(model: pm.Model, q: pt.TensorVariable) -> dict[str, Recipe]:
    """Give the recipes of the estimators on the ring `q`, by name."""
    found = {x.name: note_on(x, Recipe) for x in model.deterministics}
    return {name: _bound_to(model, x) for name, x in found.items() if x and x.ring == q.name}


def _bound_to(model: pm.Model, recipe: Recipe) -> Recipe:
    """A recipe that came through a model transform still holds the old model's variables."""

    def build(*arguments: Any) -> pt.TensorVariable:
        with model:
            return in_current_model(recipe.build(*arguments))

    with model:
        return replace(recipe, build=build, operator=recipe.operator and recipe.operator.rebound())


def mark_no_event(variable: pt.TensorVariable) -> None:
    records.record_constant(variable.name + _names.NO_EVENT, 1.0)


def record_curve(
    name: str, value: Any, suffix: str, abscissas: np.ndarray, dims: Dims
) -> pt.TensorVariable:
    """A distribution, which plots know by the `suffix` of its dimension, or else of a constant."""
    full_name = pm.modelcontext(None).name_for(name)
    usual = [records.add_dim(full_name + suffix, abscissas)]
    variable = records.record_variable(name, value, dims, usual)
    if dims is not None:
        records.record_constant(full_name + _names.AUXILIARY + suffix, abscissas, usual)
    return variable


def record(
    name: str,
    q: pt.TensorVariable,
    value: Any,
    dimension: str | None,
    *notes: Recipe | Demands,
    is_smooth: bool = True,
    dims: Dims = None,
) -> pt.TensorVariable:
    """A Deterministic, with its unit where the ring has units. A vector is one by atom."""
    ring = ring_of(q)
    units = ring.units
    usual = []
    if value.ndim == 1 and ring.path.frame is not None:
        value = ring.path.for_all_atoms(value)
        usual = [records.add_dim(q.name + "_atom", range(ring.path.point_shape[0]))]
    elif value.ndim == 1:
        named = pm.modelcontext(None).named_vars_to_dims
        usual = named.get(q.name, [])[1:2] or records.bead_dims(q.name, ring.springs.bead_shape)[:1]
    # The only matrices are those of a cell.
    shape = ring.cell.start.shape if ring.cell and value.ndim == 2 else None
    variable = records.record_variable(name, noted(value, *notes), dims, usual, shape)
    if units is not None and dimension is not None:
        records.record_unit(variable.name, getattr(units, dimension))
    if is_smooth:
        mark_no_event(variable)
    return variable
