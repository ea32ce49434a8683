"""Graphs that recorders want evaluated beside each draw, compiled as one function."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler._jit.decorators import entry_in_place, unchecked
from pimc_sampler._jit.pointers import SUCCESS, call_address
from pimc_sampler._jit.signatures import Booleans, Floats1, Floats2
from pimc_sampler.graphs.functions import ModelFunctions
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.state import Draws
from pimc_sampler.sampler.target import ModelTarget
from pimc_sampler.sampler.transforms import Transform, to_beads


class _Function(NamedTuple):
    address: int
    inputs: int
    # Two of those inputs: the force on the beads, and the log density without the springs.
    force: Floats1
    rest_logp: Floats1


@entry_in_place
def call_on_draws(
    function: _Function, transform: Transform, draws: Draws, wanted: Booleans, results: Floats2
) -> None:
    """A draw on which the function fails becomes unwanted. The unwanted get NaN for results."""
    for draw in range(len(wanted)):
        if wanted[draw]:
            to_beads(transform, draws.force[draw], function.force)
            function.rest_logp[0] = draws.log[draw].rest_logp
            beads = draws.beads[draw].ctypes.data
            out = results[draw].ctypes.data
            wanted[draw] = call_address(function.address, beads, out, function.inputs) == SUCCESS
        if not wanted[draw]:
            for i in range(results.shape[1]):
                results[draw, i] = math.nan


class AuxiliaryOutputs:
    """The graphs may use `force` and `rest_logp`, which the chain knows without a calculation."""

    def __init__(self, model: pm.Model, q: Any, target: ModelTarget, native: bool = True) -> None:
        """Graphs that are seldom wanted need not be `native`, which spares their compilation."""
        self._native = native
        self._model = model
        self._value = model.rvs_to_values[q]
        self.force = pt.tensor(dtype="float64", shape=target.springs.shape)
        self.rest_logp = pt.dscalar()
        self._graphs: list[pt.TensorVariable] = []
        self._functions: ModelFunctions | None = None
        self._force = np.zeros(target.springs.shape)
        self._rest_logp = np.zeros(())
        self._size = 0

    def add(self, graphs: list[pt.TensorVariable], size: int) -> slice:
        """Add graphs, and return where their `size` numbers will lie in a row of results."""
        self._graphs += [graph.astype("float64") for graph in graphs]
        self._size += size
        return slice(self._size - size, self._size)

    @property
    def is_used(self) -> bool:
        return self._size > 0

    def compile(self) -> None:
        if self._graphs:
            graphs = self._model.replace_rvs_by_values(self._graphs)
            ring = self._model, self._value, self._force.shape
            extras = (self.force, self.rest_logp)
            self._functions = ModelFunctions(*ring, [graphs], self._native, extras)
            self._graphs = []

    def follow(self, point: dict[str, np.ndarray], afresh: bool) -> None:
        if self._functions:
            if afresh:
                self._functions.share(self._force, self._rest_logp)
            self._functions.follow(point, afresh)

    def at(self, probe: Probe) -> np.ndarray:
        """The one row for where it stands."""
        return self.evaluate(probe.density.transform, probe.as_draw(), np.ones(1, dtype=bool))

    def evaluate(self, transform: Transform, draws: Draws, wanted: np.ndarray) -> np.ndarray:
        """Give a row of results for each draw. One on which they fail is struck from `wanted`."""
        results = np.empty((len(wanted), self._size))
        if self._functions is None:
            return results
        _, address, inputs = self._functions.addresses
        function = _Function(address, inputs, self._force.reshape(-1), self._rest_logp.reshape(1))
        unchecked(call_on_draws)(function, transform, draws, wanted, results)
        self._functions.raise_interrupt()
        return results
