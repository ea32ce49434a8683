"""What all our step methods share: PyMC's protocol, and which variables they move."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep, CompoundStep, StepMethodState

from pimc_sampler import _checks
from pimc_sampler._pymc_compat import ChainAware
from pimc_sampler._saved import State
from pimc_sampler.ring.variables import BeadsRV, is_drawn_by, ring_of
from pimc_sampler.sampler.statistics import DrawBatch
from pimc_sampler.springs import Springs

Point = dict[str, np.ndarray]


@dataclass(frozen=True)
class StepDescription:
    # The checked arguments, by which a checkpoint knows its step.
    options: dict[str, Any]
    model: pm.Model | None = None
    # Those of the ring whose beads the step moves.
    springs: Springs | None = None
    # Whether another code calculates its forces.
    has_calculator: bool = False
    # (point, most) -> at least one draw and at most so many, if the step can make several at once.
    draws: Callable[[Point, int], DrawBatch] | None = None
    # (start, what an earlier run has learnt) -> all that it has learnt, after each round. A step
    # that is not asked before its chains start learns in each of them.
    learn: Callable[[Point, State | None], Iterator[State]] | None = None


@dataclass(kw_only=True)
class RingStepState(StepMethodState):
    tune: bool
    _progress: dict[str, np.ndarray] | None


def describe(method: Any) -> StepDescription:
    """Our steps describe themselves. PyMC's are known by two of their settings."""
    if isinstance(own := getattr(method, "description", None), StepDescription):
        return own
    options = ("target_accept", "max_treedepth")
    return StepDescription({key: getattr(method, key, None) for key in options})


class OneVariableStep(ChainAware, BlockedStep):
    """A step on one variable. Given several, it becomes a `CompoundStep` of one each."""

    _kind: type
    _if_none: str
    _settings: dict[str, Any]

    def __new__(cls, vars: Any = None, **options: Any) -> Any:
        model = pm.modelcontext(options.get("model"))
        variables = select(model, vars, cls._kind, cls._if_none)
        if len(variables) > 1:
            return CompoundStep([cls([variable], **options) for variable in variables])
        step = object.__new__(cls)
        step._model = model
        step._variable = variables[0]
        step.vars = [model.rvs_to_values[variables[0]]]
        return step

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), self.__getstate__()

    @property
    def description(self) -> StepDescription:
        """The description of this step that runs and studies read."""
        return StepDescription(self._settings, self._model)

    def _declare(self, stats: dict[str, Any]) -> None:
        """A vector has a dtype with a shape, for which PyMC's trace makes room by itself."""
        self.stats_dtypes = [stats]
        self.stats_dtypes_shapes: dict[str, Any] = {
            key: (kind.base, list(kind.shape)) if isinstance(kind, np.dtype) else (kind, [])
            for key, kind in stats.items()
        }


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
