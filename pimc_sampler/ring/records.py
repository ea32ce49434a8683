"""Constants that ride along in the trace, so that it can be read without its model.

Each function adds to the current model, and takes the names of constants and dimensions in full.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.graphs.numbers import numbers_as_data
from pimc_sampler.ring.dims import Dims, add_dim, bead_dims, chosen_dims
from pimc_sampler.units import Unit


def record_variable(
    name: str,
    value: Any,
    dims: Dims = None,
    usual: Sequence[str] = (),
    shape: Sequence[int] | None = None,
) -> pt.TensorVariable:
    """Add a `pm.Deterministic` that PyMC need not compile again for other numbers."""
    # `dims` are a user's. They need the value's `shape`, or the `usual` names of its axes.
    model = pm.modelcontext(None)
    (value,) = numbers_as_data([pt.as_tensor(value)])
    if dims is not None:
        shape = [len(model.coords[x]) for x in usual] if usual else shape or value.type.shape
        usual = usual or bead_dims(model.name_for(name), tuple(shape))
        usual = chosen_dims(dims, shape, usual)
    return pm.Deterministic(name, value, dims=tuple(usual) or None)


def record_unit(name: str, unit: Unit) -> None:
    record_labelled(name + _names.UNIT_DATA, [unit.name], [unit.si])


def record_labelled(name: str, labels: Any, values: Any) -> None:
    record_constant(name, values, [add_dim(name + "_label", list(labels))])


def record_constant(name: str, values: Any, dims: Sequence[str] = ()) -> None:
    # A constant rather than pm.Data, since set_data on it could not change the ring.
    constant = pt.constant(np.array(values, dtype=np.float64), name=name)
    pm.modelcontext(None).register_data_var(constant, dims=tuple(dims) or None)
