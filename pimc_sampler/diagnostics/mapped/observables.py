"""The mapped estimator of a user's observable, from a quadratic model of it.

The model is fitted to the observable's gradient on points of the reference, which costs no force.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.diagnostics.mapped.rings import NormalRings
from pimc_sampler.graphs.bead_functions import BeadGraph, grad, starting_function
from pimc_sampler.graphs.continuity import is_continuous
from pimc_sampler.ring.paths import Path
from pimc_sampler.sampler.normal_modes import NormalModes

# The most numbers in the models of an observable's entries, and the most entries.
_MOST_VALUES = 2_000_000
_MOST_ENTRIES = 300
# The pairs of points that are evaluated at once. A crystal's model takes one such batch.
_BATCH = 16


class QuadraticModel:
    """f ≈ b·y + y·By / 2 for each entry. In a crystal, B is diagonal in the normal modes."""

    def __init__(self, operator: BeadGraph, path: Path) -> None:
        self._springs = springs = path.springs
        self._shape = operator.shape
        points = pt.tensor(dtype="float64", shape=(2 * _BATCH, *springs.bead_shape))
        entry = pt.tensor(dtype="float64", shape=operator.shape)
        total = pt.sum(operator.over(path.placed(points)) * entry)
        self._gradients = starting_function([points, entry], grad(total, points))

    @staticmethod
    def suits(operator: BeadGraph, path: Path) -> bool:
        is_small = math.prod(operator.shape) <= _MOST_ENTRIES and path.points_per_bead == 1
        return is_small and is_continuous(operator.value, operator.bead)

    def fit(self, normal: NormalModes, centre: np.ndarray, is_held: np.ndarray) -> None:
        """Fit around `centre`, which is a mode of the centroid."""
        springs = self._springs
        width = springs.mass.size
        stiffness = springs.eigenvalues + normal.alpha
        stiffness[0, ~is_held] = np.inf
        spreads = np.sqrt(np.mean(1 / stiffness, axis=0))
        entries = np.eye(math.prod(self._shape)).reshape(-1, *self._shape)
        is_dense = normal.lattice.n_cells == 1 and len(entries) * width**2 <= _MOST_VALUES
        # Points along one mode at a time would show no more, and lie where no bead goes.
        count = _BATCH * (math.ceil(2 * width / _BATCH) if is_dense else 1)
        noise = np.random.default_rng(0).standard_normal((count, width))
        slopes = []
        curvatures = []
        for entry in entries:
            batches = np.split(noise * spreads, count // _BATCH)
            pairs = [self._at(normal, centre, x, entry) for x in batches]
            forth, back = np.nan_to_num(np.concatenate(pairs, axis=1), nan=0, posinf=0, neginf=0)
            slopes.append(np.mean(forth + back, axis=0) / 2)
            changes = (forth - back) / 2
            if is_dense:
                matrix = np.linalg.lstsq(noise, changes * spreads)[0]
                curvatures.append((matrix + matrix.T) / (2 * np.outer(spreads, spreads) + 1e-300))
            else:
                scale = np.sum(noise**2, axis=0) * spreads + 1e-300
                curvatures.append(np.sum(noise * changes, axis=0) / scale)
        self._slopes = np.array(slopes)
        self._curvatures = np.array(curvatures)

    def _at(self, normal: NormalModes, centre: np.ndarray, offsets: np.ndarray, entry: Any) -> Any:
        """Give the gradients along the modes at the `offsets`, and at their opposites."""
        springs = self._springs
        moves = normal.moves(np.concatenate([offsets, -offsets]))
        points = (centre / np.sqrt(springs.n_beads) + moves).reshape(-1, *springs.bead_shape)
        with np.errstate(all="ignore"):
            gradients = self._gradients(points, entry).reshape(moves.shape)
        return normal.forces(gradients).reshape(2, _BATCH, -1)

    def corrections(self, rings: NormalRings) -> np.ndarray:
        """Give what mapping adds to each entry, for each ring."""
        n_beads = self._springs.n_beads
        pulls = rings.softness * rings.scores
        variances = rings.softness.sum(axis=1)
        if self._curvatures.ndim == 3:
            products = pulls.mT @ rings.offsets + np.diag(variances[0])
        else:
            products = np.sum(pulls * rings.offsets, axis=1) + variances
        curvatures = self._curvatures.reshape(len(self._slopes), -1)
        quadratic = products.reshape(len(pulls), 1, -1) @ curvatures.T / (2 * n_beads)
        return (quadratic + pulls[:, :1] @ self._slopes.T / np.sqrt(n_beads))[:, 0]
