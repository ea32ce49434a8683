"""Which variables a step moves, and what their springs are."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _checks
from pimc_sampler.model.variables import BeadsRV, is_drawn_by, ring_of
from pimc_sampler.springs import Springs


def select(model: pm.Model, vars: Any, kind: type, if_none: str) -> list[pt.TensorVariable]:
    """The free variables that `vars` names, or else all that the Op `kind` draws."""
    if vars is None:
        found = [variable for variable in model.free_RVs if is_drawn_by(variable, kind)]
        if not found:
            raise ValueError(f"vars=None, and the model has {if_none}")
        return found
    given = list(vars) if isinstance(vars, list | tuple) else [vars]
    found = [model.values_to_rvs.get(variable, variable) for variable in given]
    if not found or not all(any(x is free for free in model.free_RVs) for x in found):
        raise ValueError(
            f"vars={_checks.show(vars)} is not a list of this model's free variables. "
            "Pass the ring itself, as in [q]."
        )
    return found


def springs_of(model: pm.Model, variable: Any, beta: Any, mass: Any) -> Springs:
    """A ring's own springs, or those that `beta` and `mass` state for a hand-written one."""
    if is_drawn_by(variable, BeadsRV):
        for name, value in (("beta", beta), ("mass", mass)):
            if value is not None:
                raise ValueError(
                    f"{name}={_checks.show(value)} is for rings written by hand, and "
                    f"{variable.name!r} has its own. Drop it."
                )
        return ring_of(variable).springs
    if beta is None:
        raise ValueError(
            f"vars holds {variable.name!r}, which is not a RingPolymer, and beta=None. For a ring "
            "written by hand, give its beta."
        )
    beta = _checks.positive("beta", beta)
    value = model.rvs_to_values[variable]
    shape = value.type.shape
    if None in shape:
        shape = model.initial_point()[value.name].shape
    if not shape or value.dtype != "float64":
        raise ValueError(
            f"vars holds {variable.name!r}, of shape {shape} and type {value.dtype}. A ring "
            "needs float64 values, with beads on the first axis."
        )
    masses = _checks.per_coordinate("mass", 1.0 if mass is None else mass, tuple(shape[1:]))
    return Springs(shape[0], beta, 1.0, masses)
