"""Carrying a ring from one well to another, as if both were their oscillators."""

import numpy as np

from pimc_sampler.kernels.nearest import nearest_well
from pimc_sampler.periodic import nearest_image
from pimc_sampler.springs import Springs

# Of the maps between wells that are kept.
_MOST_BYTES = 2**24


class Transport:
    """`energies`, `centres`, `axes` and `squares` hold those of each `Well`."""

    def __init__(
        self, springs: Springs, period: np.ndarray, energies: np.ndarray, centres: np.ndarray,
        axes: np.ndarray, squares: np.ndarray,
    ) -> None:  # fmt: skip
        self._period = period.copy()
        # Without its height, a wide shelf would claim the ground of the narrow wells below it.
        self._heights, self._centres, self._axes = energies - energies.min(), centres, axes
        self._root_mass = np.sqrt(springs.mass.ravel())
        # Each real mode has a frequency in each well and along each of its axes.
        self._log_volumes = np.array(
            [-0.5 * np.log(springs.eigenvalues + x).sum() for x in squares]
        )
        self._eigenvalues = springs.eigenvalues[[0, *range(1, springs.n_beads, 2)]]
        self._squares, self._is_periodic = squares, bool(np.isfinite(period).any())
        self._routes: dict[tuple[int, int, bool], tuple[np.ndarray, np.ndarray]] = {}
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
        n_beads, (leap, matrices) = len(beads), self._route(old, new, mirror)
        spectrum = np.fft.rfft(beads.reshape(n_beads, -1), axis=0, norm="forward")
        centroid = spectrum[0].real.copy()
        spectrum[0] = displacement = self._nearest(centroid - self._centres[old])
        spectrum = np.einsum("ki,kij->kj", spectrum, matrices)
        offset = spectrum[0].real
        is_beyond = (abs(offset) >= self._period / 2).any()
        if is_beyond or self.well_of(self._centres[new] + offset) != new:
            return None
        spectrum[0] += centroid - displacement + leap
        carried = np.fft.irfft(spectrum, n_beads, axis=0, norm="forward")
        return carried.reshape(beads.shape), self._log_volumes[new] - self._log_volumes[old]

    def _route(self, old: int, new: int, mirror: bool) -> tuple[np.ndarray, np.ndarray]:
        """The way between the centres, and for each wave number the map on its coordinates."""
        if (key := (old, new, mirror)) in self._routes:
            return self._routes[key]
        matrices = self._root_mass[:, None] * self._frequencies(old, 1)
        if mirror:
            # From the lower well to the higher, so that a leap of half a period has one plane.
            low, high = sorted((old, new))
            normal = self._nearest(self._centres[high] - self._centres[low]) * self._root_mass
            matrices -= matrices @ np.outer(normal, 2 * normal / (normal @ normal))
        matrices = matrices @ self._frequencies(new, -1) / self._root_mass
        if len(self._routes) * matrices.nbytes > _MOST_BYTES:
            self._routes.clear()
        self._routes[key] = self._nearest(self._centres[new] - self._centres[old]), matrices
        return self._routes[key]

    def _frequencies(self, well: int, power: int) -> np.ndarray:
        """That power of each wave number's matrix of frequencies."""
        axes, squares = self._axes[well], self._eigenvalues + self._squares[well]
        return (axes * squares[:, None] ** (power / 2)) @ axes.T

    def _nearest(self, offset: np.ndarray) -> np.ndarray:
        return nearest_image(offset, self._period) if self._is_periodic else offset
