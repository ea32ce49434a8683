"""The model's log density without one ring's springs, ready for the compiled loop."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pimc_sampler import _names
from pimc_sampler.forces.base import OPAQUE
from pimc_sampler.graphs.continuity import is_continuous
from pimc_sampler.graphs.functions import ModelFunctions
from pimc_sampler.methods.exchange.paths import Bosons
from pimc_sampler.ring.paths import Closed
from pimc_sampler.ring.paths.base import SEAM
from pimc_sampler.ring.variables import BeadsRV, is_drawn_by, ring_of, rings_in
from pimc_sampler.springs import Springs


def _logp_without_springs(
    model: pm.Model, value: Any, springs: Springs, skipped: str = ""
) -> pt.TensorVariable:
    variable = model.values_to_rvs[value]
    if not is_drawn_by(variable, BeadsRV):
        return model.logp() + Closed(springs, None).spring_action(value).sum()
    return model.logp(
        [
            term
            for term in (*model.basic_RVs, *model.potentials)
            if term is not variable and term.name != skipped
        ]
    )


class ModelTarget(ModelFunctions):
    """Implements `dynamics.chain.Target`."""

    def __init__(
        self,
        model: pm.Model,
        value: pt.TensorVariable,
        springs: Springs,
        exact: bool,
        splits: bool = False,
    ) -> None:
        """An `exact` chain may follow any forces, since it is judged by the density.

        It follows any surrogate, unless it `splits` the forces by itself.
        """
        q = model.values_to_rvs[value]
        extras = []
        path = ring_of(q).path if exact and is_drawn_by(q, BeadsRV) else None
        skipped = q.name + _names.EXCHANGE_TERM if isinstance(path, Bosons) else ""
        logp = pt.as_tensor(_logp_without_springs(model, value, springs, skipped)).astype("float64")
        # For identical particles, the one at whose start each path ends. See `Exchange`.
        self.successors = np.arange(springs.bead_shape[0] if skipped else 0)
        if isinstance(path, Bosons):
            closed = value.type()
            successors = pt.tensor(dtype="int64", shape=self.successors.shape)
            logp = graph_replace(logp, {value: path.joined(closed, successors)}, strict=False)
            logp -= path.joining_action(closed, successors)
            value = closed
            extras = [successors]
        gradient = pt.grad(logp, value, disconnected_inputs="ignore")
        rings = rings_in(model)
        self.springs = springs
        # Short of the ends of a period, and of what a calculator does inside.
        self.is_continuous = is_continuous(logp, value, ignoring=(SEAM, OPAQUE))
        acting = set(ancestors([gradient]))
        # The other variables on which the force on this ring depends.
        self.partners = [x.name for x in model.value_vars if x is not value and x in acting]
        # Costly forces come with their energy, so one function serves.
        costly = any(ring.forces.costly for ring in rings)
        graphs = [[gradient, logp]] if costly else [[gradient], [gradient, logp]]
        cheap = gradient
        for ring in rings if exact and not splits else []:
            cheap = ring.forces.cheap_gradient(cheap)
        self.has_surrogate = cheap is not gradient
        if self.has_surrogate:
            graphs = [[cheap], [gradient], [cheap, logp]]
        native = all(ring.forces.compiles for ring in rings)
        super().__init__(model, value, springs.shape, graphs, native, extras)
        if self.complaint:
            warnings.warn(self.complaint, stacklevel=2)

    def _link(self) -> None:
        super()._link()
        if len(self.successors):
            self.share(self.successors)

    def true_force(self, beads: np.ndarray) -> np.ndarray:
        """Where it `has_surrogate`: the gradient that came with the density."""
        return self._functions[1](beads.copy(), *self._inputs)[0]

    def keep_calls(self) -> list[tuple[np.ndarray, list[np.ndarray]]]:
        """A list that gains the beads and results of the next two calls that run in Python."""
        calls: list[tuple[np.ndarray, list[np.ndarray]]] = []
        self._entries[-1].calls = calls
        return calls
