"""The calculations that learning has paid for, and the cheap forces that follow from them."""

import numpy as np

from pimc_sampler._saved import Saved, State
from pimc_sampler.forces.learned import descriptors
from pimc_sampler.forces.learned.descriptors import FREE, Descriptors
from pimc_sampler.forces.learned.gdml import Settings, nearest_distances
from pimc_sampler.forces.learned.gdml_fit import GdmlFit
from pimc_sampler.methods.surrogates.surrogate import Surrogate
from pimc_sampler.ring.description import Ring

# The kernel's width over the spread of thermal structures. From 3 to 15, the errors are alike.
_WIDTH = 7.0
# In kT: the wall at twice the reach, and how far the model may go below the lowest known energy.
_WALL = 100.0
_HEADROOM = 3.0
# Two atoms are alike if a swap changes no force by more than this share of the largest.
_SAME = 0.01


class TrainingSet(Saved):
    """Each structure has the moving atoms' positions, and two energies and forces.

    The first are the true ones, and the second are those less the surrogate's, if there is one.
    """

    _SAVED = (
        "points",
        "energies",
        "forces",
        "batches",
        "outside",
        "orders",
        "spread",
        "n_calls",
        "has_failed",
    )

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._angstrom = ring.units.angstrom if ring.units else 1.0
        shape = ring.springs.bead_shape
        self.points = np.zeros((0, *shape))
        self.energies = np.zeros((0, 2))
        self.forces = np.zeros((0, 2, *shape))
        # The number of structures after each batch.
        self.batches = np.zeros(1, dtype=np.int64)
        self.outside = FREE
        self.orders = np.zeros((1, 0), dtype=np.int64)
        # The typical distance of a thermal structure's descriptors from those of the start.
        self.spread = 0.0
        self.n_calls = 0
        self.has_failed = False
        self.forget_fit()

    def forget_fit(self) -> None:
        """It takes much memory, and can be made again."""
        self._fit: GdmlFit | None = None

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self.forget_fit()

    @property
    def descriptors(self) -> Descriptors:
        weight = descriptors.position_weight(self._angstrom)
        return Descriptors(self.points.shape[1], self.outside, weight)

    def add(self, points: np.ndarray) -> np.ndarray:
        """Calculate these. Returns which of them have not failed, and were kept."""
        energies, forces = self._calculate(points)
        rest = energies, forces
        if surrogate := self._ring.forces.potential.surrogate:
            cheap = surrogate.calculate(self._ring.path.positions(points))
            rest = energies - cheap.energies, forces - cheap.forces[:, self._ring.path.free]
        kept = np.isfinite(energies)
        new = points, np.stack([energies, rest[0]], 1), np.stack([forces, rest[1]], 1)
        for name, values in zip(("points", "energies", "forces"), new, strict=True):
            setattr(self, name, np.concatenate([getattr(self, name), values[kept]]))
        self.batches = np.union1d(self.batches, [len(self.points)])
        return kept

    def _calculate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One failure spoils a whole batch, so after that they go one by one."""
        if self.has_failed and len(points) > 1:
            energies, forces = zip(*(self._calculate(x[None]) for x in points), strict=True)
            return np.concatenate(energies), np.concatenate(forces)
        path = self._ring.path
        all_energies, all_forces = self._ring.forces.calculate(path.positions(points))
        self.n_calls += len(points)
        if len(points) > 1 and np.isnan(all_energies[0]):
            self.has_failed = True
            return self._calculate(points)
        return all_energies, all_forces[:, path.free]

    def find_symmetries(self) -> None:
        """From the first batch, which has the start and then thermal structures."""
        self.outside = descriptors.acting_from_outside(self.points, self.forces[:, 0])
        described = self.descriptors
        places = described.of(self.points)
        self.spread = float(np.median(np.linalg.norm(places[1:] - places[0], axis=1)))
        permutations = np.arange(described.n_atoms)[None]
        if self.outside == FREE:
            elements = self._ring.forces.potential.code.elements[self._ring.path.free]
            arguments = self.points[0], elements, self._angstrom, self._keeps_energy
            permutations = descriptors.permutations_of(*arguments)
        self.orders = np.array([described.reordered(x) for x in permutations])

    def _keeps_energy(self, permutation: np.ndarray) -> bool:
        known = self.forces[-1, 0, permutation]
        (forces,) = self._calculate(self.points[-1:, permutation])[1]
        return bool(abs(forces - known).max() < _SAME * abs(known).max())

    def images(self) -> np.ndarray:
        """The descriptors of all known structures, in each order of their like atoms."""
        places = self.descriptors.of(self.points)
        return np.vstack([places[:, order] for order in self.orders])

    def novelty(self, points: np.ndarray) -> np.ndarray:
        """Each structure's distance from the nearest known one."""
        return nearest_distances(self.descriptors.of(points), self.images())

    def teach(self, forces: Surrogate, reach: float, on_surrogate: bool) -> None:
        """Fit their kernel model to the true energy, or to what the surrogate misses of it."""
        assert forces.kernel is not None
        described = self.descriptors
        width = _WIDTH * self.spread
        fit = self._fit = self._fit or GdmlFit(described, width, self.orders)
        energies = self.energies - self.energies[0]
        for end in self.batches[self.batches > fit.count]:
            new = slice(fit.count, end)
            fit.add(self.points[new], energies[new], self.forces[new])
        thermal = 1 / self._ring.springs.beta
        floor = energies[:, int(on_surrogate)].min() - _HEADROOM * thermal
        limits = reach, _WALL * thermal, floor, thermal
        settings = Settings(self.outside, described.position_weight, width, *limits)
        places = described.of(self.points)
        forces.kernel.use(settings, places, fit.weights(int(on_surrogate)), self.orders)
        forces.uses_surrogate = on_surrogate
