"""Correlation around the ring."""

import numpy as np
import rocket_fft  # noqa: F401  (gives numba np.fft)

from pimc_sampler._jit.decorators import entry


@entry
def circular_autocorrelation(values: np.ndarray) -> np.ndarray:
    """mean_j values[j] * values[j + lag], for each lag (rows) and each column."""
    n_beads = values.shape[0]
    spectrum = np.fft.rfft(values, n_beads, 0)
    return np.ascontiguousarray(np.fft.irfft(spectrum * np.conj(spectrum), n_beads, 0)) / n_beads
