"""Putting an estimator in the model."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pimc_sampler.measure.description import Ring
from pimc_sampler.measure.records import bead_dims, record_unit
from pimc_sampler.measure.variables import ring_of


def sum_by_atom(ring: Ring, values: pt.TensorVariable) -> pt.TensorVariable:
    if not ring.springs.bead_shape:
        raise ValueError("per_atom=True needs atoms, but bead_shape=(). Drop per_atom.")
    return values.sum(axis=tuple(range(1, values.ndim)))


def record(name: str, q: pt.TensorVariable, value: Any, dimension: str) -> pt.TensorVariable:
    """A Deterministic, scalar or per atom, with its unit where the ring has units."""
    model, units = pm.modelcontext(None), ring_of(q).units
    dims = bead_dims(model, q.name, ring_of(q).springs.bead_shape)[: value.ndim]
    variable = pm.Deterministic(name, value, dims=tuple(dims) or None)
    if units is not None:
        record_unit(model, variable.name, getattr(units, dimension))
    return variable
