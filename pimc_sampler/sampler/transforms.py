"""Flat views of (n_beads, n_coordinates) are mapped between beads and the springs' modes."""

import math
from typing import NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import in_place
from pimc_sampler._jit.fft import r2r_fftpack
from pimc_sampler._jit.signatures import Floats2
from pimc_sampler.springs import to_modes

FFT, MATRIX, STAGING = range(3)
_BEAD_AXIS = np.zeros(1, dtype=np.int64)
_SECOND_AXIS = np.ones(1, dtype=np.int64)


class Transform(NamedTuple):
    kind: int
    n_beads: int
    table: Floats2


def transform_for(n_beads: int, n_coordinates: int, staging: bool = False) -> Transform:
    return _staging(n_beads) if staging else _normal_modes(n_beads, n_coordinates)


def _normal_modes(n_beads: int, n_coordinates: int) -> Transform:
    """The FFT, or the same map as a matrix where the FFT's fixed cost or a large prime is worse."""
    rough = n_beads // math.gcd(n_beads, (2 * 3 * 5 * 7 * 11) ** 8)
    is_small = n_beads <= 32 and n_beads**2 * n_coordinates <= 4096
    if n_beads <= 8 or is_small or (n_coordinates == 1 and n_beads <= 320 and rough > 40):
        matrix = to_modes(np.eye(n_beads))
        table = np.stack([matrix.ravel(), matrix.T.ravel(), np.zeros(matrix.size)])
        return Transform(MATRIX, n_beads, table)
    # FFTPACK counts each paired mode twice on the way back.
    weight = np.ones(n_beads)
    weight[1 : n_beads - 1 + n_beads % 2] = 2.0
    scales = np.stack([1 / np.sqrt(n_beads * weight), np.sqrt(weight / n_beads)])
    return Transform(FFT, n_beads, np.ascontiguousarray(np.repeat(scales, n_coordinates, axis=1)))


def _staging(n_beads: int) -> Transform:
    """The table holds each bead's weights on its successor and on the first bead."""
    on_first = 1 / np.arange(1.0, n_beads + 1)
    return Transform(STAGING, n_beads, np.stack([1 - on_first, on_first]))


def coordinates_of(transform: Transform, beads: np.ndarray) -> np.ndarray:
    """The inverse of `to_beads`, for an array of shape (n_beads, n_coordinates)."""
    kind, _, table = transform
    if kind != STAGING:
        return to_modes(beads)
    stages = beads - table[0, :, None] * np.roll(beads, -1, axis=0) - table[1, :, None] * beads[0]
    stages[0] = beads[0]
    return stages


@in_place
def _multiply(
    columns: np.ndarray, source: np.ndarray, out: np.ndarray, n_beads: int, line: np.ndarray
) -> None:
    """The inner loop runs over beads or over coordinates, whichever are more."""
    # Unsigned indices spare numba's test for negative ones, which blocks vectorisation.
    width = source.size // n_beads
    if width <= n_beads:
        for c in range(width):
            for j in range(n_beads):
                line[j] = 0.0
            for k in range(n_beads):
                factor = source[k * width + c]
                for j in range(n_beads):
                    line[j] += columns[np.uint64(k * n_beads + j)] * factor
            for j in range(n_beads):
                out[np.uint64(j * width + c)] = line[j]
        return
    for i in range(out.size):
        out[i] = 0.0
    for k in range(n_beads):
        for j in range(n_beads):
            factor = columns[k * n_beads + j]
            for c in range(width):
                out[np.uint64(j * width + c)] += factor * source[np.uint64(k * width + c)]


@in_place
def _fftpack(values: np.ndarray, n_beads: int, forward: bool) -> None:
    if values.size == n_beads:  # the library has a shorter path for one axis
        r2r_fftpack(values, values, _BEAD_AXIS, forward, forward, 1.0, 1)
    else:
        grid = values.reshape(n_beads, values.size // n_beads)
        r2r_fftpack(grid, grid, _BEAD_AXIS, forward, forward, 1.0, 1)


@in_place
def to_beads(transform: Transform, modes: np.ndarray, beads: np.ndarray) -> None:
    kind, n_beads, table = transform
    if kind == FFT:
        for i in range(modes.size):
            beads[i] = modes[i] * table[0, i]
        _fftpack(beads, n_beads, np.bool_(False))
    elif kind == MATRIX:
        _multiply(table[0], modes, beads, n_beads, table[2])
    else:
        width = modes.size // n_beads
        for c in range(width):
            first = successor = beads[c] = modes[c]
            for k in range(n_beads - 1, 0, -1):
                successor = modes[k * width + c] + table[1, k] * first + table[0, k] * successor
                beads[k * width + c] = successor


@in_place
def each_to_beads(transform: Transform, modes: np.ndarray, beads: np.ndarray) -> None:
    """`to_beads` for each row. Several FFTs at once take little longer than one."""
    kind, n_beads, table = transform
    if kind != FFT:
        for row in range(len(modes)):
            to_beads(transform, modes[row], beads[row])
        return
    for row in range(len(modes)):
        source = modes[row]
        scaled = beads[row]
        for i in range(source.size):
            scaled[i] = source[i] * table[0, i]
    grid = beads.reshape(len(beads), n_beads, beads.shape[1] // n_beads)
    r2r_fftpack(grid, grid, _SECOND_AXIS, False, False, 1.0, 1)


@in_place
def pull_back(transform: Transform, on_beads: np.ndarray, on_modes: np.ndarray) -> None:
    """The transpose of `to_beads`, which carries forces. It overwrites `on_beads`."""
    kind, n_beads, table = transform
    if kind == FFT:
        _fftpack(on_beads, n_beads, np.bool_(True))
        for i in range(on_modes.size):
            on_modes[i] = on_beads[i] * table[1, i]
    elif kind == MATRIX:
        _multiply(table[1], on_beads, on_modes, n_beads, table[2])
    else:
        width = on_modes.size // n_beads
        for c in range(width):
            total = on_beads[c]
            carried = 0.0
            for k in range(1, n_beads):
                total += on_beads[k * width + c]
                carried = on_beads[k * width + c] + table[0, k - 1] * carried
                on_modes[k * width + c] = carried
            on_modes[c] = total
