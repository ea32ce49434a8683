"""GDML as a surrogate. It serves small molecules."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.forces.learned import descriptors
from pimc_sampler.forces.learned.descriptors import FREE, Descriptors
from pimc_sampler.forces.learned.gdml import GdmlModel, Settings, gdml_forces, nearest_distances
from pimc_sampler.forces.learned.gdml_fit import GdmlFit
from pimc_sampler.methods.surrogates.model import DescriptorSpace, Kind, LearntModel
from pimc_sampler.methods.surrogates.training_set import TrainingSet
from pimc_sampler.ring.description import Ring

# The kernel's width over the spread of thermal structures. From 3 to 15, the errors are alike.
_WIDTH = 7.0
# In kT: the wall at twice the reach, and how far the model may go below the lowest known energy.
_WALL = 100.0
_HEADROOM = 3.0
# Two atoms are alike if a swap changes no force by more than this share of the largest.
_SAME = 0.01
# The fit's matrix takes 0.8 GB with so many rows, and a fit a minute at 30 Gflop/s.
_MOST_STRUCTURES = 400
_MOST_ROWS = 14_000
_FLOPS = 3e10
# A fit may take as long as so many calls, which is a fifth of a default run on the model.
_CALLS_FOR_THE_FIT = 6000


class _InverseDistances(DescriptorSpace):
    _SAVED = ("outside", "orders", "spread")

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._angstrom = ring.units.angstrom if ring.units else 1.0
        self.outside = FREE
        # The order of the descriptors after each permutation of like atoms.
        self.orders = np.zeros((1, 0), dtype=np.int64)
        self.spread = 0.0

    @property
    def definition(self) -> Descriptors:
        weight = descriptors.position_weight(self._angstrom)
        return Descriptors(self._ring.springs.bead_shape[0], self.outside, weight)

    def prepare(self, training: TrainingSet) -> None:
        def keeps_energy(permutation: np.ndarray) -> bool:
            known = training.forces[-1, 0, permutation]
            (forces,) = training.calculate(training.points[-1:, permutation])[1]
            return bool(abs(forces - known).max() < _SAME * abs(known).max())

        self.outside = descriptors.acting_from_outside(training.points, training.forces[:, 0])
        places = self.of(training.points)
        self.spread = float(np.median(np.linalg.norm(places[1:] - places[0], axis=1)))
        permutations = np.arange(self.definition.n_atoms)[None]
        if self.outside == FREE:
            elements = self._ring.forces.potential.code.elements[self._ring.path.free]
            arguments = training.points[0], elements, self._angstrom, keeps_energy
            permutations = descriptors.permutations_of(*arguments)
        self.orders = np.array([self.definition.reordered(x) for x in permutations])

    def of(self, points: np.ndarray) -> np.ndarray:
        return self.definition.of(points)

    def distances(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        places = self.of(known)
        return nearest_distances(self.of(points), np.vstack([places[:, x] for x in self.orders]))


class Gdml(LearntModel):
    kind = Kind.LEARNT
    kernels = (gdml_forces,)
    compiles = True
    descriptors: _InverseDistances
    fitted: GdmlModel

    def __init__(self, ring: Ring) -> None:
        self._thermal = 1 / ring.springs.beta
        self.descriptors = _InverseDistances(ring)
        self.fitted = GdmlModel()
        self.forget_fit()

    def reset(self) -> None:
        self.fitted.reset()

    def forget_fit(self) -> None:
        self._fit: GdmlFit | None = None

    def capacity(self, call_seconds: float) -> float:
        rows = min(_MOST_ROWS, (3 * _FLOPS * _CALLS_FOR_THE_FIT * call_seconds) ** (1 / 3))
        return min(_MOST_STRUCTURES, rows / (1 + self.descriptors.definition.n_motions))

    def fit(self, training: TrainingSet, on_given: bool, reach: float) -> None:
        definition = self.descriptors.definition
        orders = self.descriptors.orders
        width = _WIDTH * self.descriptors.spread
        fit = self._fit = self._fit or GdmlFit(definition, width, orders)
        energies = training.energies - training.energies[0]
        for end in training.batches[training.batches > fit.count]:
            new = slice(fit.count, end)
            fit.add(training.points[new], energies[new], training.forces[new])
        floor = energies[:, int(on_given)].min() - _HEADROOM * self._thermal
        limits = reach, _WALL * self._thermal, floor, self._thermal
        settings = Settings(definition.outside, definition.position_weight, width, *limits)
        places = definition.of(training.points)
        self.fitted.use(settings, places, fit.weights(int(on_given)), orders)

    def calculate(self, points: np.ndarray, deformation: np.ndarray) -> tuple[Any, np.ndarray]:
        return self.fitted.calculate(points)

    def graph(self, points: pt.TensorVariable) -> list[pt.TensorVariable]:
        return self.fitted.graph(points)

    def excess(self, beads: np.ndarray) -> float:
        if self.fitted.is_empty:
            return 0.0
        return float(self.fitted.novelty(beads).max() / self.fitted.settings.reach)
