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
from pimc_sampler.units import Unit


def add_dim(name: str, labels: Any) -> str:
    pm.modelcontext(None).add_coord(name, labels)
    return name


def bead_dims(name: str, shape: tuple[int, ...]) -> list[str]:
    dims = [f"{name}_axis{axis}" for axis in range(len(shape))]
    for dim, length in zip(dims, shape, strict=True):
        if len(pm.modelcontext(None).coords.get(dim) or ()) != length:
            add_dim(dim, np.arange(length))
    return dims


def record_variable(name: str, value: Any, dims: Any = None) -> pt.TensorVariable:
    """A `pm.Deterministic`, which PyMC need not compile again for other numbers."""
    (value,) = numbers_as_data([pt.as_tensor(value)])
    return pm.Deterministic(name, value, dims=dims)


def record_unit(name: str, unit: Unit) -> None:
    record_labelled(name + _names.UNIT_DATA, [unit.name], [unit.si])


def record_labelled(name: str, labels: Any, values: Any) -> None:
    record_constant(name, values, [add_dim(name + "_label", list(labels))])


def record_constant(name: str, values: Any, dims: Sequence[str] = ()) -> None:
    # A constant rather than pm.Data, since set_data on it could not change the ring.
    constant = pt.constant(np.array(values, dtype=np.float64), name=name)
    pm.modelcontext(None).register_data_var(constant, dims=tuple(dims) or None)
