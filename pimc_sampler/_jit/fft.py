"""The real FFT in FFTPACK's layout, which kernels can call."""

import numpy as np
import rocket_fft
from scipy import fftpack

from pimc_sampler._jit import internals


def _by_scipy(
    values: np.ndarray, out: np.ndarray, axes: np.ndarray, is_forward: bool, *_: object
) -> None:
    transform = fftpack.rfft if is_forward else fftpack.irfft
    out[...] = transform(values, axis=axes[0]) * (1 if is_forward else values.shape[axes[0]])


r2r_fftpack = _by_scipy if internals.IS_OFF else rocket_fft.r2r_fftpack
