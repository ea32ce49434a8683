"""The kernels of `level_trace` for two levels, in closed form and without logarithms."""

import math

import numpy as np

from pimc_sampler.kernels import level_trace
from pimc_sampler.kernels.jit import entry, helper, inlined, summing
from pimc_sampler.kernels.vector_math import NEAR_ZERO, exp, expm1_near_zero

# A level whose weight falls this far below the other's could underflow, and matter later.
_FAINT = 1e-100
_RESCALE_EVERY = 64


@inlined
def _bead_matrices(packed: np.ndarray, work: np.ndarray, gentle: bool) -> None:
    """Each bead's M and its derivative in the coupling, scaled so that entries are at most 1."""
    m00, m01, m11, d01, sinhs = work[0], work[1], work[2], work[3], work[4]
    first, coupling, second = packed[0], packed[1], packed[2]
    for k in range(first.size):
        gap, y = second[k] - first[k], 2 * abs(coupling[k])
        if gentle:
            mean, lost = 1 + expm1_near_zero(-0.5 * abs(gap)), -expm1_near_zero(-y)
        else:
            mean = exp(-0.5 * abs(gap))
            lost = -expm1_near_zero(-y) if y < NEAR_ZERO else 1 - exp(-y)
        cosh, sinh = 1 - 0.5 * lost, math.copysign(0.5 * lost, coupling[k])
        m00[k] = cosh * (mean * mean if gap < 0 else 1.0)
        m11[k] = cosh * (1.0 if gap < 0 else mean * mean)
        m01[k] = -sinh * mean
        d01[k] = -cosh * mean
        sinhs[k] = sinh


@helper
def _products(packed: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The rows of `_bead_matrices`, then the entries of the products before and after each bead.

    Also the trace, as a logarithmic scale and a factor. The scale is NaN if a level is too faint.
    """
    n_beads = packed.shape[1]
    work = np.empty((13, n_beads + 8))
    steep = 0
    for k in range(n_beads):
        steep += (abs(packed[2, k] - packed[0, k]) > 2 * NEAR_ZERO) | (
            abs(packed[1, k]) > NEAR_ZERO / 2
        )
    # A ring with enough beads needs only short series. Each call compiles to a loop of its own.
    if steep:
        _bead_matrices(packed, work, False)
    else:
        _bead_matrices(packed, work, True)
    m00, m01, m11 = work[0], work[1], work[2]
    p00, p01, p10, p11 = work[5], work[6], work[7], work[8]
    s00, s01, s10, s11 = work[9], work[10], work[11], work[12]

    # One loop serves both products, since each alone would wait on its own last result.
    a, b, c, d = 1.0, 0.0, 0.0, 1.0
    e, f, g, h = 1.0, 0.0, 0.0, 1.0
    log_scale, scale = 0.0, 1.0
    for start in range(0, n_beads, _RESCALE_EVERY):
        for index in range(start, min(start + _RESCALE_EVERY, n_beads)):
            i, j = np.uint64(index), np.uint64(n_beads - 1 - index)
            p00[i], p01[i], p10[i], p11[i] = a, b, c, d
            s00[j], s01[j], s10[j], s11[j] = e, f, g, h
            x, y, z = m00[i], m01[i], m11[i]
            a, b, c, d = a * x + b * y, a * y + b * z, c * x + d * y, c * y + d * z
            x, y, z = m00[j], m01[j], m11[j]
            e, f, g, h = x * e + y * g, x * f + y * h, y * e + z * g, y * f + z * h
        if not min(abs(a), abs(d), abs(e), abs(h)) > _FAINT:
            return work, math.nan, 0.0
        before, after = abs(a) + abs(b) + abs(c) + abs(d), abs(e) + abs(f) + abs(g) + abs(h)
        scale *= before
        if not _FAINT < scale < 1 / _FAINT:
            log_scale, scale = log_scale + math.log(scale), 1.0
        before, after = 1 / before, 1 / after
        a, b, c, d = a * before, b * before, c * before, d * before
        e, f, g, h = e * after, f * after, g * after, h * after

    return work, log_scale, scale * (a + d)


@summing
def _bead_scales(packed: np.ndarray) -> float:
    """The logarithm of all that `_bead_matrices` divided out."""
    total = 0.0
    for k in range(packed.shape[1]):
        first, second = packed[0, k], packed[2, k]
        total += abs(packed[1, k]) - (first if first < second else second)
    return total


@entry
def trace_and_gradient(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_beads = packed.shape[1]
    work, log_scale, trace = _products(packed)
    if math.isnan(log_scale):
        return level_trace.trace_in_logs(packed)
    m00, m01, m11, d01, sinhs = work[0], work[1], work[2], work[3], work[4]
    p00, p01, p10, p11 = work[5], work[6], work[7], work[8]
    s00, s01, s10, s11 = work[9], work[10], work[11], work[12]
    gradient = np.empty((3, n_beads))
    on_first, on_coupling, on_second = gradient[0], gradient[1], gradient[2]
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
        x, y, z = work[0, k], work[1, k], work[2, k]
        p00, p01, p10, p11 = work[5, k], work[6, k], work[7, k], work[8, k]
        s00, s01, s10, s11 = work[9, k], work[10, k], work[11, k], work[12, k]
        a, b = s00 * p00 + s01 * p10, s00 * p01 + s01 * p11
        c, d = s10 * p00 + s11 * p10, s10 * p01 + s11 * p11
        inverse = 1 / (x * a + y * (b + c) + z * d)
        out[k, 0, 0], out[k, 0, 1] = (x * a + y * c) * inverse, (x * b + y * d) * inverse
        out[k, 1, 0], out[k, 1, 1] = (y * a + z * c) * inverse, (y * b + z * d) * inverse
    return out
