"""A potential at many points at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pimc_sampler.periodic import nearest_image
from pimc_sampler.springs import Springs

# A potential may hold a number for each pair of coordinates of each point, and so many fit at once.
_AT_ONCE = 2**23
# points -> energies, gradients. Points and gradients have shape (points, *bead_shape).
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class PotentialSurface:
    """Takes points as rows of coordinates, and gives energies in units of kT."""

    evaluate: Evaluate
    springs: Springs
    period: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give energies and gradients. Beyond a wall, or for NaN, the energy is infinite."""
        if not points.size:
            return np.zeros(points.shape[:-1]), points
        with np.errstate(all="ignore"):
            beads = points.reshape(-1, *self.springs.bead_shape)
            count = -(-beads.size * self.springs.mass.size // _AT_ONCE)
            parts = [
                self.evaluate(x) for x in np.array_split(beads, max(min(count, len(beads)), 1))
            ]
            energies, gradients = map(np.concatenate, zip(*parts, strict=True))
            outside = np.any((points < self.low) | (points > self.high), axis=-1)
            energies = np.reshape(self.springs.beta * energies, outside.shape)
            gradients = np.reshape(self.springs.beta * gradients, points.shape)
        return np.where(outside | np.isnan(energies), np.inf, energies), gradients

    @property
    def wavelength(self) -> np.ndarray:
        return self.springs.wavelength.ravel()

    def is_free(self, point: np.ndarray) -> bool:
        """Whether its atoms can move as one, like a molecule in a vacuum."""
        shape = self.springs.bead_shape
        if not shape or shape[0] == 1:
            return False
        shift = np.tile(np.sqrt(np.arange(2, 2 + point.size // shape[0])), shape[0])
        here, there = self(np.stack([point, point + 10 * self.wavelength.max() * shift]))[0]
        return bool(abs(there - here) < 1e-6 and np.isinf(self.period).all())

    def nearest(self, offsets: np.ndarray) -> np.ndarray:
        return nearest_image(offsets, self.period)
