"""PyMC's protocol for a step method, as all of ours meet it."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pimc_sampler._pymc_compat import ChainAware
from pimc_sampler.steps.description import StepDescription
from pimc_sampler.steps.selection import select

Point = dict[str, np.ndarray]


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
        step._model, step._variable = model, variables[0]
        step.vars = [model.rvs_to_values[variables[0]]]
        return step

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), self.__getstate__()

    @property
    def description(self) -> StepDescription:
        """For the package's own use."""
        return StepDescription(self._settings, self._model)

    def _declare(self, stats: dict[str, Any]) -> None:
        """A vector has a dtype with a shape, for which PyMC's trace makes room by itself."""
        self.stats_dtypes = [stats]
        self.stats_dtypes_shapes: dict[str, Any] = {
            key: (kind.base, list(kind.shape)) if isinstance(kind, np.dtype) else (kind, [])
            for key, kind in stats.items()
        }
