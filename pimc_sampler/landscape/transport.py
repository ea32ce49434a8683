"""Carrying a ring from one well to another, as if both were their oscillators."""

import numpy as np

from pimc_sampler.numerics.nearest import nearest_well
from pimc_sampler.ring.periods import nearest_image
from pimc_sampler.ring.springs import Springs


class Transport:
    """`energies`, `centres`, `axes` and `squares` hold those of each `Well`."""

    def __init__(
        self,
        springs: Springs,
        period: np.ndarray,
        energies: np.ndarray,
        centres: np.ndarray,
        axes: np.ndarray,
        squares: np.ndarray,
    ) -> None:
        self._springs, self._period = springs, period.copy()
        # Without its height, a wide shelf would claim the ground of the narrow wells below it.
        self._heights, self._centres, self._axes = energies - energies.min(), centres, axes
        self._root_mass = np.sqrt(springs.mass.ravel())
        # Each real mode has a frequency in each well and along each of its axes.
        self._log_volumes = np.array(
            [-0.5 * np.log(springs.eigenvalues + x).sum() for x in squares]
        )
        self._eigenvalues = springs.eigenvalues[[0, *range(1, springs.n_beads, 2)]]
        self._squares = squares
        self._metrics = np.ascontiguousarray(
            np.sqrt(springs.beta * squares)[:, :, None] * axes.mT * self._root_mass
        )

    def shares(self) -> np.ndarray:
        """Each well's share of the weight, were it its oscillator."""
        log_weights = self._log_volumes - self._heights
        weights = np.exp(log_weights - log_weights.max())
        return weights / weights.sum()

    def well_of(self, centroid: np.ndarray, scale: float = 1.0) -> int:
        return nearest_well(
            centroid, scale, self._centres, self._metrics, self._heights, self._period
        )

    def carry(
        self, beads: np.ndarray, old: int, new: int, mirror: bool
    ) -> tuple[np.ndarray, float] | None:
        """The ring in the `new` well, and the log Jacobian. None if the way back would differ.

        With `mirror` it is also reflected in the plane between the two wells.
        """
        flat = beads.reshape(len(beads), -1)
        centroid = flat.mean(axis=0)
        origin = centroid - self._nearest(centroid - self._centres[old])
        leap = self._nearest(self._centres[new] - self._centres[old])
        spectrum = np.fft.rfft((flat - origin) * self._root_mass, axis=0)
        white = self._times_frequency(spectrum, old, 0.5)
        if mirror:
            # From the lower well to the higher, so that a leap of half a period has one plane.
            low, high = sorted((old, new))
            normal = self._nearest(self._centres[high] - self._centres[low]) * self._root_mass
            white -= np.outer(white @ normal, 2 * normal / (normal @ normal))
        offsets = (
            np.fft.irfft(self._times_frequency(white, new, -0.5), len(beads), axis=0)
            / self._root_mass
        )
        offset = offsets.mean(axis=0)
        if (
            np.any(abs(offset) >= self._period / 2)
            or self.well_of(self._centres[new] + offset) != new
        ):
            return None
        log_jacobian = self._log_volumes[new] - self._log_volumes[old]
        return (origin + leap + offsets).reshape(beads.shape), log_jacobian

    def _times_frequency(self, spectrum: np.ndarray, well: int, power: float) -> np.ndarray:
        axes = self._axes[well]
        return (spectrum @ axes * (self._eigenvalues + self._squares[well]) ** power) @ axes.T

    def _nearest(self, offset: np.ndarray) -> np.ndarray:
        return nearest_image(offset, self._period)
