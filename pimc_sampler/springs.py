"""The Gaussian part of a ring: its spectrum, and the coordinates that make it diagonal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fftpack

from pimc_sampler._checks import positive, real_array

MAX_BEADS = 2**20


def wave_numbers(n_beads: int) -> np.ndarray:
    """The wave number of each real normal mode: 0, 1, 1, 2, 2, ..."""
    return (np.arange(n_beads) + 1) // 2


def to_modes(beads: np.ndarray, axis: int = 0) -> np.ndarray:
    """The orthonormal real Fourier transform, in the order of `wave_numbers`."""
    n_beads = beads.shape[axis]
    spectrum = np.fft.rfft(beads.swapaxes(axis, -1), norm="ortho")
    modes = np.ascontiguousarray(spectrum).view(np.float64)[..., 1 : n_beads + 1]
    modes[..., 0] = spectrum[..., 0].real
    modes[..., 1 : n_beads - 1 + n_beads % 2] *= 2**0.5
    return modes.swapaxes(-1, axis)


def from_modes(modes: np.ndarray, axis: int = 0) -> np.ndarray:
    """Give the beads that have these modes, which undoes `to_modes`."""
    n_beads = modes.shape[axis]
    scaled = modes.swapaxes(axis, -1) * np.sqrt(n_beads)
    scaled[..., 1 : n_beads - 1 + n_beads % 2] /= 2**0.5
    return fftpack.irfft(scaled).swapaxes(-1, axis)


def staging_masses(n_beads: int) -> np.ndarray:
    """Spring constants of the staging coordinates, in units of one spring. The first has none."""
    stage = np.arange(1.0, n_beads)
    return np.concatenate([[0.0], (stage + 1) / stage])


def necklace_frequencies(springs: "Springs") -> np.ndarray:
    """Give the frequencies of beads joined to their neighbours, in the order of `wave_numbers`."""
    angles = np.pi * wave_numbers(springs.n_beads) / springs.n_beads
    return 2 * springs.bead_frequency * np.sin(angles)


@dataclass(frozen=True, eq=False)
class Springs:
    """A free ring's springs, whose action is (β/2N) Σ m q·Lq."""

    n_beads: int
    beta: float
    hbar: float
    mass: np.ndarray
    # Gives each normal mode's frequency. A path supplies it.
    spectrum: Callable[["Springs"], np.ndarray] = necklace_frequencies

    @property
    def bead_shape(self) -> tuple[int, ...]:
        return self.mass.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n_beads, *self.bead_shape)

    @property
    def beta_n(self) -> float:
        return self.beta / self.n_beads

    @property
    def bead_frequency(self) -> float:
        return 1 / (self.beta_n * self.hbar)

    @property
    def wavelength(self) -> np.ndarray:
        """The thermal wavelength of each coordinate."""
        return self.hbar * np.sqrt(self.beta / self.mass)

    @property
    def link_stiffness(self) -> np.ndarray:
        """A link's action over its squared length, for each coordinate."""
        return self.mass / (2 * self.beta_n * self.hbar**2)

    def mass_weighted(self) -> "Springs":
        """Give the springs of a flat list of coordinates, each times the root of its β_N m."""
        return replace(self, mass=np.full(self.mass.size, 1 / self.beta_n))

    @cached_property
    def inertia(self) -> np.ndarray:
        """β_N m, as a row with one entry per coordinate."""
        return self.beta_n * self.mass.reshape(1, -1)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The squared frequencies ω_k², as a column with one entry per mode."""
        return self.spectrum(self)[:, None] ** 2


def stretch(springs: Springs, rings: np.ndarray) -> np.ndarray:
    """Twice the springs' action in each coordinate, for rings of shape (n_rings, *shape)."""
    modes = to_modes(rings.reshape(len(rings), springs.n_beads, -1), axis=1)
    return springs.inertia * np.sum(springs.eigenvalues * modes**2, axis=1)


def covariance_kernel(tau: ArrayLike, *, beta: float, alpha: float = 1.0) -> np.ndarray:
    """The kernel of (-d²/dτ² + α)^-1 on a loop of length `beta`, at separation `tau`.

    It is cosh(√α (β/2 - τ)) / (2 √α sinh(√α β/2)), in a form that cannot overflow.

    Parameters
    ----------
    tau
        Separations in imaginary time.
    beta, alpha
        The loop's length, and the shift α.

    Returns
    -------
    An array shaped like `tau`.
    """
    beta = positive("beta", beta)
    rate = np.sqrt(positive("alpha", alpha))
    tau = np.abs(real_array("tau", tau)) % beta
    both_ways = np.exp(-rate * tau) + np.exp(-rate * (beta - tau))
    return both_ways / (-2 * rate * np.expm1(-rate * beta))
