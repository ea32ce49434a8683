"""Terms that act on a ring's centroid alone, as a restraint or a bias does.

Such a term pushes all beads alike. So it drops out of the virial, and is the same on a contracted
ring. Estimators leave its energy out.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import jacobian
from pytensor.graph.replace import graph_replace

from pimc_sampler import _names
from pimc_sampler.graphs.bead_functions import BeadGraph, grad
from pimc_sampler.graphs.frozen import FrozenFunction
from pimc_sampler.graphs.tracing import Tracing
from pimc_sampler.ring.paths import Path
from pimc_sampler.ring.records import record_constant
from pimc_sampler.ring.terms import Term, Variables, no_momenta

if TYPE_CHECKING:
    from pimc_sampler.ring.description import Ring


class CentroidTerm(Term):
    """The factor exp(-β U), where U is its `energy`. `add_term` puts it on a ring."""

    traits = ("centroid",)
    # Whether the search for wells is to see it.
    moves_wells = True
    refusals = {
        "Pressure": "Pressure and Stress have no estimator with a term on the centroid. Drop one.",
        "winding": "A path that winds has no centroid. Give winding=False, or drop the term.",
        **no_momenta("a term on the centroid"),
    }

    def energy(self, centroid: pt.TensorVariable) -> Any:
        """A scalar. The centroid has the shape of what the potential is given."""
        raise NotImplementedError

    def frozen(self, ring: "Ring") -> "CentroidTerm":
        twin = copy(self)
        vars(twin)["energy"] = FrozenFunction("term", self.energy, ring.path.point_shape)
        return twin

    def actions(self, ring: "Ring", variables: Variables) -> dict[str, pt.TensorVariable]:
        return {"": Bias([self], ring.action_in(variables).path).action(variables[""])}

    def record(self, ring: "Ring", name: str) -> None:
        if name + _names.CENTROID_DATA not in pm.modelcontext(None).named_vars:
            record_constant(name + _names.CENTROID_DATA, 1.0)


@dataclass(frozen=True)
class Bias:
    """The sum of a ring's centroid terms. `path` is the ring's, in its cell as that now is."""

    terms: Sequence[CentroidTerm]
    path: Path

    def action(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        """Give βU at the centroid, for a ring of any length."""
        graph = self._graph()
        return graph.over(self._centroid(beads))[0]

    def gradients(self, beads: pt.TensorVariable) -> tuple[pt.TensorVariable, pt.TensorVariable]:
        """The first and second derivatives of βU in each coordinate of the centroid."""
        graph = self._graph()
        first = grad(graph.value, graph.bead)
        second = jacobian(first.ravel(), graph.bead, disconnected_inputs="ignore", vectorize=True)
        size = int(np.prod(self.path.point_shape))
        diagonal = pt.diagonal(second.reshape((size, size))).reshape(first.shape)
        at = {graph.bead: self._centroid(beads)[0]}
        first, diagonal = graph_replace([first, diagonal], at, strict=False)
        if self.path.frame is None:
            return first, diagonal
        return first[self.path.free], diagonal[self.path.free]

    def _graph(self) -> BeadGraph:
        def energy(centroid: pt.TensorVariable) -> Any:
            return self.path.beta * sum(x.energy(centroid) for x in self.terms)

        graph = BeadGraph("term", energy, self.path.point_shape, tracing=Tracing(self.path.cell))
        if graph.shape:
            raise ValueError(f"A term's energy has shape {graph.shape}. Return a scalar.")
        return graph

    def _centroid(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        shape = (1, *self.path.springs.bead_shape)
        return self.path.placed(pt.specify_shape(beads.mean(axis=0, keepdims=True), shape))
