"""Splines in pairs and triples of atoms as a surrogate. They serve liquids and solids."""

from itertools import pairwise
from typing import Any

import numpy as np

from pimc_sampler.forces.learned.fit import Sample, fit
from pimc_sampler.forces.learned.kernel import spline_forces
from pimc_sampler.forces.learned.model import SplineModel
from pimc_sampler.methods.surrogates.model import Kind, LearntModel
from pimc_sampler.methods.surrogates.training_set import TrainingSet
from pimc_sampler.numerics.kinds import kinds_of
from pimc_sampler.ring.description import Ring

# A fit takes about so many forces, from at least and at most so many structures.
_FORCES = 50_000
_STRUCTURES = (32, 128)
# The rarest elements share a kind, beyond so many.
_MOST_KINDS = 8


class Splines(LearntModel):
    kind = Kind.SPLINES
    kernels = (spline_forces,)
    fitted: SplineModel

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._code = ring.forces.potential.code
        self.reset()

    def reset(self) -> None:
        self.fitted = SplineModel(kinds_of(self._code.elements, _MOST_KINDS))

    def capacity(self, call_seconds: float) -> float:
        return float(np.clip(_FORCES // self._ring.springs.mass.size, *_STRUCTURES))

    def fit(self, training: TrainingSet, on_given: bool, reach: float) -> None:
        ring = self._ring
        assert ring.units is not None
        kinds = self.fitted.kinds
        points = ring.path.positions(training.points)
        forces = np.zeros(points.shape)
        forces[:, ring.path.free] = training.forces[:, int(on_given)]
        weights = np.zeros(len(kinds))
        weights[ring.path.free] = training.weights
        batches = zip(pairwise(training.batches), training.lattices, strict=True)
        samples = [Sample(points[a:b], forces[a:b], lattice) for (a, b), lattice in batches]
        self.fitted = fit(kinds, samples, weights, 1 / ring.springs.beta, ring.units.angstrom)

    def calculate(self, points: np.ndarray, deformation: np.ndarray) -> tuple[Any, np.ndarray]:
        """Give each structure the mean of their energies, which is all that a ring feels."""
        path = self._ring.path
        lattice = self._code.lattice @ deformation
        total, forces = self.fitted.calculate(path.positions(points), lattice)
        return np.full(len(points), total / len(points)), forces[:, path.free]
