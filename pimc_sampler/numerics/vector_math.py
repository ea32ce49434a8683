"""sin, cos, exp and log without branches or calls, so that LLVM vectorises loops over them.

Each is an argument reduction and a Taylor polynomial, good to 2 ulp. The array forms send
the arguments that the reduction does not cover to libm.
"""

import math
from fractions import Fraction

import numpy as np

from pimc_sampler._jit.decorators import entry, inlined
from pimc_sampler._jit.pointers import bits_of, float_of
from pimc_sampler._jit.simd import horner


def _split(digits: str, pieces: int) -> tuple[float, ...]:
    """A constant as a sum of 32-bit floats, whose products with a small integer are exact."""
    rest = Fraction(digits)
    parts = []
    for _ in range(pieces):
        mantissa, exponent = math.frexp(rest)
        parts.append(math.ldexp(round(mantissa * 2**32), exponent - 32))
        rest -= Fraction(parts[-1])
    return tuple(parts)


_HALF_PI = _split("1.57079632679489661923132169163975144209858469968755291048747", 4)
_LN2 = _split("0.693147180559945309417232121458176568075500134360255", 2)
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))
_EXP = tuple(1 / math.factorial(k) for k in range(14))
NEAR_ZERO = 0.1
_EXPM1 = _EXP[1:11]
_LOG = tuple(2 / (2 * k + 1) for k in range(1, 11))
# Adding this rounds to an integer, and leaves that integer in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_LARGEST_ANGLE = 1e6
_SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)


@inlined
def nearest_whole(x: float) -> float:
    """Round to the nearest whole number, for |x| up to 1e15."""
    return (x + _ROUNDER) - _ROUNDER


@inlined
def sin_cos(x: float) -> tuple[float, float]:
    """Give the sine and the cosine, for |x| up to 1e6."""
    rounded = x * (2 / math.pi) + _ROUNDER
    quadrant = bits_of(rounded)
    k = rounded - _ROUNDER
    r = x - k * _HALF_PI[0] - k * _HALF_PI[1] - (k * _HALF_PI[2] + k * _HALF_PI[3])
    square = r * r
    odd = r + r * square * horner(square, _SIN)
    even = horner(square, _COS)
    sine = even if quadrant & 1 else odd
    cosine = odd if quadrant & 1 else even
    return (-sine if quadrant & 2 else sine), (-cosine if (quadrant + 1) & 2 else cosine)


@inlined
def exp(x: float) -> float:
    """Give the exponential, for any x."""
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    power = bits_of(rounded) - _ROUNDER_BITS
    k = rounded - _ROUNDER
    # Two factors, since 2**power alone leaves the range before the result does.
    half = power >> 1
    near_one = horner(x - k * _LN2[0] - k * _LN2[1], _EXP)
    return near_one * float_of((half + 1023) << 52) * float_of((power - half + 1023) << 52)


@inlined
def expm1_near_zero(x: float) -> float:
    """Give exp(x) - 1, for |x| up to NEAR_ZERO."""
    return x * horner(x, _EXPM1)


@inlined
def log(x: float) -> float:
    """Give the logarithm, for finite, positive, normal x."""
    power = (bits_of(x) - _ROOT_HALF_BITS) >> 52
    f = float_of(bits_of(x) - (power << 52)) - 1.0
    k = float_of(power + _ROUNDER_BITS) - _ROUNDER
    s = f / (2.0 + f)
    tail = s * s * horner(s * s, _LOG)
    return k * _LN2[0] + (f - (s * (f - tail) - k * _LN2[1]))


@inlined
def _is_reducible(x: float) -> bool:
    return abs(x) <= _LARGEST_ANGLE


@inlined
def _is_normal(x: float) -> bool:
    return (x >= _SMALLEST_NORMAL) & (x < math.inf)


@inlined
def _fill_waves(x: np.ndarray, sines: np.ndarray | None, cosines: np.ndarray | None) -> None:
    """numba compiles away an output that is None."""
    covered = 0
    for i in range(x.size):
        sine, cosine = sin_cos(x[i])
        if sines is not None:
            sines[i] = x[i] if x[i] == 0 else sine  # keeps the sign of zero
        if cosines is not None:
            cosines[i] = cosine
        covered += _is_reducible(x[i])
    for i in range(x.size if covered < x.size else 0):
        if not _is_reducible(x[i]):
            if sines is not None:
                sines[i] = math.sin(x[i])
            if cosines is not None:
                cosines[i] = math.cos(x[i])


@entry
def sin_array(x: np.ndarray) -> np.ndarray:
    sines = np.empty(x.size)
    _fill_waves(x, sines, None)
    return sines


@entry
def cos_array(x: np.ndarray) -> np.ndarray:
    cosines = np.empty(x.size)
    _fill_waves(x, None, cosines)
    return cosines


@entry
def sin_cos_arrays(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sines = np.empty(x.size)
    cosines = np.empty(x.size)
    _fill_waves(x, sines, cosines)
    return sines, cosines


@entry
def exp_array(x: np.ndarray) -> np.ndarray:
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = exp(x[i])
    return out


@entry
def log_array(x: np.ndarray) -> np.ndarray:
    out = np.empty(x.size)
    covered = 0
    for i in range(x.size):
        out[i] = log(x[i])
        covered += _is_normal(x[i])
    if covered < x.size:
        for i in range(x.size):
            if not _is_normal(x[i]):
                out[i] = np.log(x[i])
    return out
