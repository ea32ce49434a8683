"""A potential and its gradient at any number of points, in NumPy, which needs no compiler."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy.special import logsumexp

from pimc_sampler.graphs.bead_functions import BeadGraph, grad, numpy_function, wrap


class OutOfDomain(Exception):
    """The user's function raised, as a table may for a point far beyond its ends."""


def is_random(graph: BeadGraph) -> bool:
    """Whether it depends on a variable of the model, and so has no fixed shape."""
    return depends_on_draws(graph.value)


def depends_on_draws(value: pt.TensorVariable) -> bool:
    nodes = [x.owner for x in ancestors([value]) if x.owner]
    return any(isinstance(node.op, RandomVariable | MeasurableOp) for node in nodes)


class PointFunction:
    """This gives energies and gradients: a matrix's lowest, or at a `beta` its free energy."""

    def __init__(self, graph: BeadGraph, period: np.ndarray | None) -> None:
        points = pt.tensor(dtype="float64", shape=(None, *graph.bead.type.shape))
        values = graph.over(wrap(points, period))
        weights = values.type() if graph.shape else pt.ones_like(values)
        gradients = grad(None, points, known_grads={values: weights})
        self._values = numpy_function([points], values if graph.shape else [values, gradients])
        self._gradients = numpy_function([points, weights], gradients) if graph.shape else None

    def data(self) -> list[np.ndarray]:
        return [variable.get_value(borrow=True) for variable in self._values.get_shared()]

    def __call__(
        self, points: np.ndarray, beta: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        try:
            if self._gradients is None:
                return self._values(points)
            matrices = self._values(points)
            finite = np.isfinite(matrices).all(axis=(1, 2))
            levels, states = np.linalg.eigh(np.where(finite[:, None, None], matrices, 0.0))
            if beta is None:
                energies = levels[:, 0]
                density = states[:, :, :1] * states[:, :, :1].mT
            else:
                energies = -logsumexp(-beta * levels, axis=1) / beta
                density = states * np.exp(beta * (energies[:, None] - levels))[:, None] @ states.mT
            return np.where(finite, energies, np.inf), self._gradients(points, density)
        except Exception as error:  # a user's function fails in many ways
            raise OutOfDomain from error
