"""The weights of a `GdmlModel` that passes through known energies and forces.

Each structure gives an equation for its energy, and one for the force along each of its motions.
Their matrix is factorised a batch of structures at a time, so that all fits together cost no more
than the last would alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pimc_sampler._jit.decorators import in_python
from pimc_sampler.forces.learned.descriptors import Descriptors
from pimc_sampler.forces.learned.gdml import matern

# As a share of the diagonal. It costs exact data nothing, and tames a noise of 0.01 eV/Å.
_RIDGE = 1e-9


class _Batch(NamedTuple):
    # The descriptors, over the kernel's width.
    places: np.ndarray
    # For each structure and motion: the change of the descriptors along it.
    motions: np.ndarray


class GdmlFit:
    def __init__(self, descriptors: Descriptors, width: float, orders: np.ndarray) -> None:
        self._descriptors = descriptors
        self._width = width
        self._orders = orders
        self._batches: list[_Batch] = []
        # For each batch: its rows of the Cholesky factor, and its part of the half-way solution.
        self._factor: list[np.ndarray] = []
        self._halfway: list[np.ndarray] = []
        self.count = 0

    def add(self, points: np.ndarray, energies: np.ndarray, forces: np.ndarray) -> None:
        """The second axis of `energies` and `forces` has the surfaces, which are fitted apart."""
        descriptors = self._descriptors
        gradients = np.array(list(map(descriptors.gradients, points))) / descriptors.position_weight
        axes = np.linalg.svd(gradients, full_matrices=False)[2][:, : descriptors.n_motions]
        batch = _Batch(descriptors.of(points) / self._width, axes @ gradients.mT)
        pushes = axes @ forces.reshape(*energies.shape, -1).mT
        gradients = -pushes * self._width / descriptors.position_weight
        targets = np.concatenate(np.concatenate([energies[:, None], gradients], axis=1))

        halfway = np.concatenate([targets[:0], *self._halfway])
        known = len(halfway)
        rows = np.empty((len(targets), known + len(targets)))
        for earlier, own in zip(self._batches, self._factor, strict=True):
            start = own.shape[1] - len(own)
            block = self._gram(batch, earlier) - rows[:, :start] @ own[:, :start].T
            solved = linalg.solve_triangular(own[:, start:], block.T, lower=True)
            rows[:, start : own.shape[1]] = solved.T
        block = self._gram(batch, batch) - rows[:, :known] @ rows[:, :known].T
        block[np.diag_indices(len(block))] += _RIDGE * len(self._orders)
        rows[:, known:] = linalg.cholesky(block, lower=True)
        rest = targets - rows[:, :known] @ halfway
        self._halfway.append(linalg.solve_triangular(rows[:, known:], rest, lower=True))
        self.count += len(points)
        self._factor.append(rows)
        self._batches.append(batch)

    def weights(self, surface: int) -> np.ndarray:
        """Give the coefficients for that energy surface, as `GdmlModel` takes them."""
        solution = np.concatenate(self._halfway)[:, surface]
        for rows in reversed(self._factor):
            own = slice(rows.shape[1] - len(rows), rows.shape[1])
            solution[own] = linalg.solve_triangular(rows[:, own], solution[own], "T", lower=True)
            solution[: own.start] -= solution[own] @ rows[:, : own.start]
        motions = np.concatenate([batch.motions for batch in self._batches])
        solution = solution.reshape(len(motions), -1)
        return np.column_stack([solution[:, 0], (solution[:, None, 1:] @ motions)[:, 0]])

    def _gram(self, one: _Batch, other: _Batch) -> np.ndarray:
        """The kernel and its first two derivatives, summed over the images of `other`."""
        count, n_motions, size = one.motions.shape
        gram = np.zeros((count, 1 + n_motions, len(other.places), 1 + n_motions))
        for order in self._orders:
            motions = other.motions[..., order]
            gaps = one.places[:, None] - other.places[:, order]
            distances = np.linalg.norm(gaps, axis=-1)
            value, gradient, bend = in_python(matern)(distances, np.exp(-distances))
            # The gaps along the motions of each side.
            left = one.motions @ gaps.mT
            right = (gaps.swapaxes(0, 1) @ motions.mT).swapaxes(0, 1)
            both = one.motions.reshape(-1, size) @ motions.reshape(-1, size).T
            both = both.reshape(*left.shape, n_motions)
            both *= gradient[:, None, :, None]
            both -= left[..., None] * (bend[..., None] * right)[:, None]
            gram[:, 0, :, 0] += value
            gram[:, 0, :, 1:] += gradient[..., None] * right
            gram[:, 1:, :, 0] -= gradient[:, None] * left
            gram[:, 1:, :, 1:] += both
        return gram.reshape(count * (1 + n_motions), -1)
