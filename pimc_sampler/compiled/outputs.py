"""Graphs that features want evaluated beside each draw, compiled as one function."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler.compiled.functions import ModelFunctions
from pimc_sampler.compiled.target import ModelTarget
from pimc_sampler.dynamics.chain import Chain
from pimc_sampler.dynamics.workspace import call_with_force


class AuxiliaryOutputs:
    """The graphs may use `force` and `rest_logp`, which the chain knows without a calculation."""

    def __init__(self, model: pm.Model, q: Any, target: ModelTarget, native: bool = True) -> None:
        """Graphs that are seldom wanted need not be `native`, which spares their compilation."""
        self._native = native
        self._model, self._value, self._target = model, model.rvs_to_values[q], target
        self.force = pt.tensor(dtype="float64", shape=target.springs.shape)
        self.rest_logp = pt.dscalar()
        self._graphs: list[pt.TensorVariable] = []
        self._functions: ModelFunctions | None = None
        self._force, self._rest_logp = np.zeros(target.springs.shape), np.zeros(())
        self.results, self._known = np.zeros(0), (-1, False)

    def add(self, graphs: list[pt.TensorVariable], size: int) -> slice:
        """Returns the place in `results` where their `size` numbers will lie end to end."""
        self._graphs += [graph.astype("float64") for graph in graphs]
        self.results = np.zeros(len(self.results) + size)
        return slice(len(self.results) - size, len(self.results))

    def compile(self) -> None:
        if self._graphs:
            graphs = self._model.replace_rvs_by_values(self._graphs)
            extras = (self.force, self.rest_logp)
            self._functions = ModelFunctions(
                self._model, self._value, self._force.shape, [graphs], self._native, extras
            )
            self._graphs = []

    def follow(self, point: dict[str, np.ndarray], afresh: bool) -> None:
        if self._functions:
            if afresh:
                self._functions.share(self._force, self._rest_logp)
                self._known = (-1, False)
            self._functions.follow(point, afresh)

    def for_draw(self, chain: Chain, number: int) -> bool:
        """`evaluate`, unless that was done for this draw."""
        if self._known[0] != number:
            self._known = number, self.evaluate(chain)
        return self._known[1]

    def evaluate(self, chain: Chain) -> bool:
        """Fill `results` for where the chain stands. Returns whether the graphs ran."""
        if self._functions is None:
            return True
        self._known = (-1, False)
        self._rest_logp[()], is_known = chain.rest_logp, self._target.has_surrogate
        if is_known:
            self._force[:] = self._target.true_force(chain.beads)
        _, function, inputs = self._functions.addresses
        force = self._force.reshape(-1)[: 0 if is_known else None]
        if not (ran := call_with_force(*chain.tables, force, function, inputs, self.results)):
            self._functions.raise_interrupt()
        return ran
