"""What is read off rings on their way: each takes a stack of them, and gives a row for each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.forces.calculators.properties import PropertyOp
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph, numpy_function, wrap
from pimc_sampler.graphs.point_functions import is_random
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import Path
from pimc_sampler.springs import Springs

Reading = Callable[[np.ndarray], np.ndarray]


class BeadMeans:
    """The means over the beads of users' functions, which are given by their arguments' names."""

    def __init__(self, ring: Ring, functions: dict[str, BeadFunction], wraps: bool) -> None:
        self._path = path = ring.path
        self.graphs = [BeadGraph(name, f, path.point_shape) for name, f in functions.items()]
        for graph in filter(is_random, self.graphs):
            raise ValueError(
                f"{graph.argument} depends on a model's variable. Give a function of positions."
            )
        points = pt.tensor(dtype="float64", shape=(None, *path.point_shape))
        seen = wrap(points, path.period) if wraps else points
        outputs = [graph.over(seen) for graph in self.graphs]
        self._function = numpy_function([points], outputs)

    def __call__(self, rings: np.ndarray) -> np.ndarray:
        points = self._path.positions(np.concatenate(rings))
        means = [x.reshape(*rings.shape[:2], -1).mean(axis=1) for x in self._function(points)]
        return np.hstack(means)


@dataclass
class CalculatorMeans:
    op: PropertyOp
    path: Path

    def __call__(self, rings: np.ndarray) -> np.ndarray:
        return np.array([self.op.at(self.path.positions(x)).mean(axis=0).ravel() for x in rings])


class WithoutDrift:
    """A dipole is read about the centre of mass, so that an ion's drift absorbs no light."""

    def __init__(
        self, read: Reading, springs: Springs, drifts: np.ndarray, bead: np.ndarray
    ) -> None:
        self._read = read
        self._shares = springs.mass / springs.mass.sum(axis=0)
        length = springs.wavelength.max()
        shifts = length * np.eye(len(drifts))[drifts]
        changes = read(bead + shifts[:, None, None]) - read(bead[None, None])
        # The dipole's gradient in the centre of mass, which is the net charge.
        self._charge = shifts.T @ changes / length**2

    def __call__(self, rings: np.ndarray) -> np.ndarray:
        return self._read(rings) - np.sum(rings.mean(axis=1) * self._shares, axis=1) @ self._charge


@dataclass
class Centroids:
    """This reads the weighted centroids, less the centre of mass on any axis that `drifts`."""

    mass: np.ndarray
    drifts: np.ndarray
    weights: np.ndarray

    def __call__(self, rings: np.ndarray) -> np.ndarray:
        centroids = rings.mean(axis=1)
        if self.drifts.any():
            centres = np.sum(centroids * self.mass, axis=1, keepdims=True) / self.mass.sum(axis=0)
            centroids -= centres * self.drifts
        return (centroids * self.weights).reshape(len(rings), -1)[:, self.weights.ravel() > 0]
