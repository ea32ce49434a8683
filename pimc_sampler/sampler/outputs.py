"""Graphs that features want evaluated beside each draw, compiled as one function."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler.graphs.functions import ModelFunctions
from pimc_sampler.sampler.chain import Chain, States
from pimc_sampler.sampler.target import ModelTarget
from pimc_sampler.sampler.workspace import BEADS, FORCE, call_on_states
from pimc_sampler.springs import to_modes


class AuxiliaryOutputs:
    """The graphs may use `force` and `rest_logp`, which the chain knows without a calculation."""

    def __init__(self, model: pm.Model, q: Any, target: ModelTarget, native: bool = True) -> None:
        """Graphs that are seldom wanted need not be `native`, which spares their compilation."""
        self._native = native
        self._model = model
        self._value = model.rvs_to_values[q]
        self._target = target
        self.force = pt.tensor(dtype="float64", shape=target.springs.shape)
        self.rest_logp = pt.dscalar()
        self._graphs: list[pt.TensorVariable] = []
        self._functions: ModelFunctions | None = None
        self._force = np.zeros(target.springs.shape)
        self._rest_logp = np.zeros(())
        self._size = 0

    def add(self, graphs: list[pt.TensorVariable], size: int) -> slice:
        """Returns the place in a row of results where their `size` numbers will lie end to end."""
        self._graphs += [graph.astype("float64") for graph in graphs]
        self._size += size
        return slice(self._size - size, self._size)

    @property
    def is_used(self) -> bool:
        return self._size > 0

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
            self._functions.follow(point, afresh)

    def with_true_forces(self, states: States) -> States:
        """A chain that follows a surrogate holds that one's force, and makes its draws singly."""
        if not self._target.has_surrogate:
            return states
        rows = states.rows.copy()
        size = self._force.size
        beads = rows[0, BEADS, :size].reshape(self._force.shape)
        rows[0, FORCE, :size] = to_modes(self._target.true_force(beads)).ravel()
        return states._replace(rows=rows)

    def evaluate(self, chain: Chain, states: States, wanted: np.ndarray) -> np.ndarray:
        """A row for each state. One on which the graphs fail is struck from `wanted`."""
        results = np.empty((len(wanted), self._size))
        if self._functions is None:
            return results
        force = self._force.reshape(-1)
        _, setup, _, table = chain.tables
        _, function, inputs = self._functions.addresses
        given = (force, self._rest_logp.reshape(1), function, inputs)
        call_on_states(setup, table, *states, wanted, *given, results)
        self._functions.raise_interrupt()
        return results
