"""The calculations to which a model is fitted."""

import numpy as np

from pimc_sampler._saved import Saved
from pimc_sampler.ring.description import Ring


class TrainingSet(Saved):
    """Structures, each with the moving atoms' positions, and two energies and forces.

    The first are the true ones, and the second are those less the user's surrogate's, if any.
    """

    _SAVED = ("points", "energies", "forces", "batches", "lattices", "n_calls", "has_failed")

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        # How much the force on each atom matters to a fit.
        self.weights = np.ones(ring.springs.bead_shape[0])
        self.reset()

    def reset(self) -> None:
        shape = self._ring.springs.bead_shape
        self.points = np.zeros((0, *shape))
        self.energies = np.zeros((0, 2))
        self.forces = np.zeros((0, 2, *shape))
        # The number of structures after each batch, and the cell of each batch from a ring.
        self.batches = np.zeros(1, dtype=np.int64)
        self.lattices = np.zeros((0, 3, 3))
        self.n_calls = 0
        self.has_failed = False

    def add(self, points: np.ndarray) -> np.ndarray:
        """Calculate these structures, and mark those that have not failed, and were kept."""
        energies, forces = self.calculate(points)
        rest = energies, forces
        if (potential := self._ring.forces.potential).surrogate:
            cheap = potential.evaluate_cheaply(self._ring.path.positions(points))
            rest = energies - cheap.energies, forces - cheap.forces[:, self._ring.path.free]
        kept = np.isfinite(energies)
        both = np.stack([energies, rest[0]], 1), np.stack([forces, rest[1]], 1)
        self._append(points[kept], both[0][kept], both[1][kept])
        return kept

    def add_beads(self, points: np.ndarray, forces: np.ndarray, lattice: np.ndarray) -> None:
        """Add beads whose forces a chain has paid for. Their own energies are not known."""
        self._append(points, np.full((len(points), 2), np.nan), np.stack([forces, forces], 1))
        self.lattices = np.append(self.lattices, [lattice], axis=0)

    def _append(self, points: np.ndarray, energies: np.ndarray, forces: np.ndarray) -> None:
        self.points = np.concatenate([self.points, points])
        self.energies = np.concatenate([self.energies, energies])
        self.forces = np.concatenate([self.forces, forces])
        self.batches = np.union1d(self.batches, [len(self.points)])

    def keep_last(self, n_batches: int) -> None:
        """Drop all older batches."""
        batches = self.batches[-n_batches - 1 :]
        self.points = self.points[batches[0] :]
        self.energies = self.energies[batches[0] :]
        self.forces = self.forces[batches[0] :]
        self.lattices = self.lattices[-n_batches:]
        self.batches = batches - batches[0]

    def calculate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give true energies and forces. One failure spoils a batch, so then they go one by one."""
        if self.has_failed and len(points) > 1:
            energies, forces = zip(*(self.calculate(x[None]) for x in points), strict=True)
            return np.concatenate(energies), np.concatenate(forces)
        path = self._ring.path
        all_energies, all_forces = self._ring.forces.calculate(path.positions(points))
        self.n_calls += len(points)
        if len(points) > 1 and np.isnan(all_energies[0]):
            self.has_failed = True
            return self.calculate(points)
        return all_energies, all_forces[:, path.free]
