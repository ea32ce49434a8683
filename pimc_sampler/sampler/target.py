"""The model's log density without one ring's springs, ready for the compiled loop."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pimc_sampler.forces.base import CUTOFF, OPAQUE, Forces
from pimc_sampler.graphs.continuity import is_continuous
from pimc_sampler.graphs.functions import ModelFunctions
from pimc_sampler.graphs.numbers import mark_numbers
from pimc_sampler.ring.paths import Closed
from pimc_sampler.ring.paths.base import SEAM
from pimc_sampler.ring.variables import BeadsRV, is_drawn_by, rings_in
from pimc_sampler.springs import Springs


def logp_without(model: pm.Model, *skipped: pt.TensorVariable) -> pt.TensorVariable:
    terms = [term for term in (*model.basic_RVs, *model.potentials) if term not in skipped]
    return pt.as_tensor(model.logp(terms)).astype("float64")


class ModelTarget(ModelFunctions):
    """The log density of a PyMC model in one ring's beads, as a chain needs it."""

    def __init__(self, model: pm.Model, value: pt.TensorVariable, springs: Springs) -> None:
        self.springs = springs
        value, logp, extras = self._rest_logp(model, value)
        gradient = pt.grad(logp, value, disconnected_inputs="ignore")
        rings = rings_in(model)
        # Short of the ends of a period, and of what a calculator does inside.
        self.is_continuous = is_continuous(logp, value, ignoring=(SEAM, OPAQUE))
        self.is_continuous_within_cutoffs = is_continuous(logp, value, (SEAM, OPAQUE, CUTOFF))
        acting = set(ancestors([gradient]))
        # The other variables on which the force on this ring depends.
        self.partners = [x.name for x in model.value_vars if x is not value and x in acting]
        # External forces come with their energy, so one function serves.
        is_external = any(ring.forces.is_external for ring in rings)
        both, native = self._rewritten([gradient, logp], [ring.forces for ring in rings])
        graphs = [both] if is_external else [both[:1], both]
        super().__init__(model, value, springs.shape, graphs, native, extras)
        if self.fallback_warning:
            warnings.warn(self.fallback_warning, stacklevel=2)

    def _rest_logp(self, model: pm.Model, value: Any) -> tuple[Any, Any, list[Any]]:
        """The beads as the chain holds them, their log density, and its further inputs."""
        q = model.values_to_rvs[value]
        if is_drawn_by(q, BeadsRV):
            return value, logp_without(model, q), []
        springs = Closed(self.springs, None).spring_action(value).sum()
        logp = model.logp()
        mark_numbers("log density", logp, value)
        return value, (logp + springs).astype("float64"), []

    def _rewritten(self, graphs: list[Any], forces: list[Forces]) -> tuple[list[Any], bool]:
        """The graphs that are to be evaluated, and whether they can be compiled."""
        return graphs, all(x.compiles for x in forces)

    def keep_calls(self) -> list[tuple[np.ndarray, list[np.ndarray]]]:
        """A list that gains the beads and results of the next two calls that run in Python."""
        calls: list[tuple[np.ndarray, list[np.ndarray]]] = []
        self._entries[-1].calls = calls
        return calls
