"""A ring's potential as a surface to be surveyed, with results kept for as long as they hold."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler import _calls
from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.graphs.point_functions import OutOfDomain, PointFunction, is_random
from pimc_sampler.ring.centroid import Bias, CentroidTerm
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.surface import PotentialSurface


def bias_at_points(ring: Ring, terms: Sequence[CentroidTerm]) -> PointFunction | None:
    """Give the terms' action on a ring shrunk to each point, or None if its shape is not fixed."""
    bias = Bias(terms, ring.path)
    graph = BeadGraph("term", lambda x: bias.action(x[None]), ring.springs.bead_shape)
    return None if is_random(graph) else PointFunction(graph, None)


class Surveyor:
    """`function` is the potential alone. A survey also sees any restraints, which move wells."""

    def __init__(self, ring: Ring, model: pm.Model, restraints: Sequence[CentroidTerm]) -> None:
        with model:
            self.function: PointFunction | None = ring.forces.at_points(ring.path.period)
            self._bias = bias_at_points(ring, restraints) if restraints and self.function else None
        self._path = ring.path
        self._results: dict[Any, tuple[bytes, Any]] = {}

    @property
    def has_data(self) -> bool:
        return bool(self._data())

    def _data(self) -> list[np.ndarray]:
        return [x for part in (self.function, self._bias) if part for x in part.data()]

    def _restrained(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.function is not None
        _calls.spend(len(points))
        energies, gradients = self.function(points)
        if self._bias is None:
            return energies, gradients
        actions, pushes = self._bias(points)
        beta = self._path.springs.beta
        return energies + actions / beta, gradients + pushes / beta

    def ask(self, question: Callable[[PotentialSurface, np.ndarray], Any], start: Any) -> Any:
        """`question(surface, start)`, or None if the potential cannot be surveyed."""
        if self.function is None:
            return None
        start = np.ravel(start).astype(np.float64)
        path = self._path
        key = b"".join(np.asarray(x).tobytes() for x in (start, *self._data()))
        if self._results.get(question, (None,))[0] != key:
            low, high = (np.ravel(x) for x in path.bounds or (-np.inf, np.inf))
            surface = PotentialSurface(self._restrained, path.springs, path.periods, low, high)
            try:
                answer = question(surface, start)
            except OutOfDomain:
                answer = None
            self._results[question] = key, answer
        return self._results[question][1]
