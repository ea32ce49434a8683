"""The kernels of `level_trace` for two levels, in closed form and without logarithms."""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, helper, inlined, summing
from pimc_sampler.methods.levels import level_trace
from pimc_sampler.numerics.vector_math import NEAR_ZERO, exp, expm1_near_zero

# A level whose weight falls this far below the other's could underflow, and matter later.
_FAINT = 1e-100
_RESCALE_EVERY = 64


@inlined
def _bead_matrices(packed: np.ndarray, work: np.ndarray, gentle: bool) -> None:
    """Give each bead's M and its derivative in the coupling, scaled to entries of at most 1."""
    m00 = work[0]
    m01 = work[1]
    m11 = work[2]
    d01 = work[3]
    sinhs = work[4]
    first = packed[0]
    coupling = packed[1]
    second = packed[2]
    for k in range(first.size):
        gap = second[k] - first[k]
        y = 2 * abs(coupling[k])
        if gentle:
            mean = 1 + expm1_near_zero(-0.5 * abs(gap))
            lost = -expm1_near_zero(-y)
        else:
            mean = exp(-0.5 * abs(gap))
            lost = -expm1_near_zero(-y) if y < NEAR_ZERO else 1 - exp(-y)
        cosh = 1 - 0.5 * lost
        sinh = math.copysign(0.5 * lost, coupling[k])
        m00[k] = cosh * (mean * mean if gap < 0 else 1.0)
        m11[k] = cosh * (1.0 if gap < 0 else mean * mean)
        m01[k] = -sinh * mean
        d01[k] = -cosh * mean
        sinhs[k] = sinh


@helper
def _products(packed: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Give the rows of `_bead_matrices`, the products before and after each bead, and the trace."""
    # The trace is a logarithmic scale and a factor. The scale is NaN if a level is too faint.
    n_beads = packed.shape[1]
    work = np.empty((13, n_beads + 8))
    steep = 0
    for k in range(n_beads):
        gap = abs(packed[2, k] - packed[0, k])
        steep += (gap > 2 * NEAR_ZERO) | (abs(packed[1, k]) > NEAR_ZERO / 2)
    # A ring with enough beads needs only short series. Each call compiles to a loop of its own.
    if steep:
        _bead_matrices(packed, work, False)
    else:
        _bead_matrices(packed, work, True)
    m00 = work[0]
    m01 = work[1]
    m11 = work[2]
    p00 = work[5]
    p01 = work[6]
    p10 = work[7]
    p11 = work[8]
    s00 = work[9]
    s01 = work[10]
    s10 = work[11]
    s11 = work[12]

    # One loop serves both products, since each alone would wait on its own last result.
    a = 1.0
    b = 0.0
    c = 0.0
    d = 1.0
    e = 1.0
    f = 0.0
    g = 0.0
    h = 1.0
    log_scale = 0.0
    scale = 1.0
    for start in range(0, n_beads, _RESCALE_EVERY):
        for index in range(start, min(start + _RESCALE_EVERY, n_beads)):
            i = np.uint64(index)
            j = np.uint64(n_beads - 1 - index)
            p00[i] = a
            p01[i] = b
            p10[i] = c
            p11[i] = d
            s00[j] = e
            s01[j] = f
            s10[j] = g
            s11[j] = h
            x = m00[i]
            y = m01[i]
            z = m11[i]
            a, b, c, d = a * x + b * y, a * y + b * z, c * x + d * y, c * y + d * z
            x = m00[j]
            y = m01[j]
            z = m11[j]
            e, f, g, h = x * e + y * g, x * f + y * h, y * e + z * g, y * f + z * h
        if not min(abs(a), abs(d), abs(e), abs(h)) > _FAINT:
            return work, math.nan, 0.0
        before = abs(a) + abs(b) + abs(c) + abs(d)
        after = abs(e) + abs(f) + abs(g) + abs(h)
        scale *= before
        if not _FAINT < scale < 1 / _FAINT:
            log_scale = log_scale + math.log(scale)
            scale = 1.0
        before = 1 / before
        after = 1 / after
        a = a * before
        b = b * before
        c = c * before
        d = d * before
        e = e * after
        f = f * after
        g = g * after
        h = h * after

    return work, log_scale, scale * (a + d)


@summing
def _bead_scales(packed: np.ndarray) -> float:
    """The logarithm of all that `_bead_matrices` divided out."""
    total = 0.0
    for k in range(packed.shape[1]):
        first = packed[0, k]
        second = packed[2, k]
        total += abs(packed[1, k]) - (first if first < second else second)
    return total


@entry
def trace_and_gradient(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_beads = packed.shape[1]
    work, log_scale, trace = _products(packed)
    if math.isnan(log_scale):
        return level_trace.trace_in_logs(packed)
    m00 = work[0]
    m01 = work[1]
    m11 = work[2]
    d01 = work[3]
    sinhs = work[4]
    p00 = work[5]
    p01 = work[6]
    p10 = work[7]
    p11 = work[8]
    s00 = work[9]
    s01 = work[10]
    s10 = work[11]
    s11 = work[12]
    gradient = np.empty((3, n_beads))
    on_first = gradient[0]
    on_coupling = gradient[1]
    on_second = gradient[2]
    for i in range(n_beads):
        stay0 = m00[i] * (s00[i] * p00[i] + s01[i] * p10[i])
        stay1 = m11[i] * (s10[i] * p01[i] + s11[i] * p11[i])
        cross = s00[i] * p01[i] + s01[i] * p11[i] + s10[i] * p00[i] + s11[i] * p10[i]
        hop = m01[i] * cross
        cosh = 1 - abs(sinhs[i])
        inverse = 1 / (cosh * (stay0 + stay1 + hop))
        on_first[i] = -(stay0 + 0.5 * hop) * cosh * inverse
        on_second[i] = -(stay1 + 0.5 * hop) * cosh * inverse
        on_coupling[i] = (sinhs[i] * (stay0 + stay1) + cosh * d01[i] * cross) * inverse
    summary = np.empty(2)
    summary[0] = log_scale + _bead_scales(packed) + np.log(abs(trace))
    summary[1] = math.copysign(1.0, trace)
    return summary, gradient


@entry
def densities(packed: np.ndarray) -> np.ndarray:
    work, log_scale, _ = _products(packed)
    if math.isnan(log_scale):
        return level_trace.densities_in_logs(packed)
    out = np.empty((packed.shape[1], 2, 2))
    for k in range(packed.shape[1]):
        x = work[0, k]
        y = work[1, k]
        z = work[2, k]
        p00 = work[5, k]
        p01 = work[6, k]
        p10 = work[7, k]
        p11 = work[8, k]
        s00 = work[9, k]
        s01 = work[10, k]
        s10 = work[11, k]
        s11 = work[12, k]
        a = s00 * p00 + s01 * p10
        b = s00 * p01 + s01 * p11
        c = s10 * p00 + s11 * p10
        d = s10 * p01 + s11 * p11
        inverse = 1 / (x * a + y * (b + c) + z * d)
        out[k, 0, 0] = (x * a + y * c) * inverse
        out[k, 0, 1] = (x * b + y * d) * inverse
        out[k, 1, 0] = (y * a + z * c) * inverse
        out[k, 1, 1] = (y * b + z * d) * inverse
    return out
