"""The names of a variable's axes, in the current model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler._checks import show

Dims = str | Sequence[str | None] | None


def add_dim(name: str, labels: Any) -> str:
    pm.modelcontext(None).add_coord(name, labels)
    return name


def bead_dims(name: str, shape: tuple[int, ...]) -> list[str]:
    dims = [f"{name}_axis{axis}" for axis in range(len(shape))]
    for dim, length in zip(dims, shape, strict=True):
        if len(pm.modelcontext(None).coords.get(dim) or ()) != length:
            add_dim(dim, np.arange(length))
    return dims


def check_dims(dims: Dims, shape: Sequence[int]) -> tuple[str | None, ...]:
    """A user's, with an entry for each axis. None leaves an axis its usual name."""
    if dims is None:
        return (None,) * len(shape)
    names = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    given = [x for x in names if x is not None]
    if len(names) != len(shape) or not all(isinstance(x, str) for x in given):
        raise ValueError(
            f"dims={show(dims)} does not suit a variable of shape {tuple(shape)}. Give "
            f"{len(shape)} names, one for each axis."
        )
    if len({"chain", "draw", *given}) < 2 + len(given):
        raise ValueError(
            f'dims={show(dims)} has a name twice, or "chain" or "draw". Give each axis its own.'
        )
    known = pm.modelcontext(None).dim_lengths
    for dim, length in zip(names, shape, strict=True):
        if dim in known and (other := _value_of(known[dim])) != length:
            raise ValueError(
                f"dims={show(dims)} gives {dim!r} to an axis of length {length}, but in the model "
                f"it has length {other}. Change its coords, or use another name."
            )
    return names


def chosen_dims(dims: Dims, shape: Sequence[int], usual: Sequence[str]) -> tuple[str, ...]:
    """A user's in place of the `usual` ones. A name that is new to the model takes their labels."""
    model = pm.modelcontext(None)
    names = check_dims(dims, shape)
    for dim, default in zip(names, usual, strict=True):
        if dim is not None and dim not in model.dim_lengths:
            add_dim(dim, model.coords[default])
    return tuple(dim or default for dim, default in zip(names, usual, strict=True))


def _value_of(length: Any) -> int:
    return int(length.get_value() if hasattr(length, "get_value") else length.eval())
