"""A ring's potential as a surface to be surveyed, with results kept for as long as they hold."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler.graphs.point_functions import OutOfDomain, PointFunction
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.surface import Surface


class Surveyor:
    def __init__(self, ring: Ring, model: pm.Model) -> None:
        with model:
            self.function: PointFunction | None = ring.forces.at_points(ring.path.period)
        self._path = ring.path
        # If it is set, it replaces the start of every survey, so that one serves all chains.
        self.start: np.ndarray | None = None
        self._results: dict[Any, tuple[bytes, Any]] = {}

    @property
    def has_data(self) -> bool:
        return bool(self.function and self.function.data())

    def ask(self, question: Callable[[Surface, np.ndarray], Any], start: np.ndarray) -> Any:
        """`question(surface, start)`, or None if the potential cannot be surveyed."""
        if self.function is None:
            return None
        start = np.ravel(start if self.start is None else self.start).astype(np.float64)
        path = self._path
        key = b"".join(np.asarray(x).tobytes() for x in (start, *self.function.data()))
        if self._results.get(question, (None,))[0] != key:
            low, high = (np.ravel(x) for x in path.bounds or (-np.inf, np.inf))
            try:
                answer = question(
                    Surface(self.function, path.springs, path.periods, low, high), start
                )
            except OutOfDomain:
                answer = None
            self._results[question] = key, answer
        return self._results[question][1]
