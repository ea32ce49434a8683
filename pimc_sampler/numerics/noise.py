"""Random numbers for the compiled loop: NumPy's SFC64 in parallel lanes, and Box-Muller.

A NumPy `Generator` costs as much as several steps to pass into numba, and its normals are made
one at a time. Here the state is a plain array, and every loop vectorises.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, in_place
from pimc_sampler._jit.pointers import float_of
from pimc_sampler._jit.signatures import Floats1, Words
from pimc_sampler.numerics.vector_math import log, sin_cos

LANES = 32
_ONE_BITS = np.uint64(1023 << 52)


def seed_lanes(rng: np.random.Generator) -> np.ndarray:
    """A fresh state. Each column holds the three words and the counter of one SFC64."""
    return rng.integers(2**64, size=(4, LANES), dtype=np.uint64)


def padded(size: int) -> int:
    """The length of a buffer for `size` numbers, which are made a row of lanes at a time."""
    return -(-size // LANES) * LANES


@in_place
def fill_uniform(lanes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with random numbers that are uniform on (0, 1]."""
    for block in range(out.size // LANES):
        for lane in range(LANES):
            a = lanes[0, lane]
            b = lanes[1, lane]
            c = lanes[2, lane]
            counter = lanes[3, lane]
            word = a + b + counter
            lanes[0, lane] = b ^ (b >> np.uint64(11))
            lanes[1, lane] = c + (c << np.uint64(3))
            lanes[2, lane] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
            lanes[3, lane] = counter + np.uint64(1)
            one_to_two = float_of(np.int64((word >> np.uint64(12)) | _ONE_BITS))
            out[np.uint64(block * LANES + lane)] = 2.0 - one_to_two


@entry
def fill_normal(lanes: Words, out: Floats1) -> None:
    fill_uniform(lanes, out)
    first = out[: out.size // 2]
    second = out[out.size // 2 :]
    for i in range(first.size):
        radius = math.sqrt(-2.0 * log(first[i]))
        sine, cosine = sin_cos(2 * math.pi * second[i])
        first[i] = radius * cosine
        second[i] = radius * sine
