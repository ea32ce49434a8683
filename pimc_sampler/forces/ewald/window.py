"""How an Ewald sum splits 1/r into a part of short range and a smooth one.

The smooth part is P(r)/r, where P rises from 0 to 1 as the integral of a window. Ewald's window is
a Gaussian. Kaiser's, I₀(b√(1 - t²)) less its value at the edge, ends at the cutoff t = 1. So the
sum over pairs leaves nothing out and has no jump, and the same error takes a third of the wave
vectors. Lengths here are in units of the cutoff.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

from pimc_sampler._jit.decorators import in_place, in_python

# The window's b. Its transform falls to b/sinh(b) = 5e-7 by the wave number b. That
# leaves a relative error near 1e-7 for ions, and 1e-6 for neutral molecules.
_BANDWIDTH = 18.0
# With this degree, the polynomial for the smooth part is good to 1e-8.
_DEGREE = 12
_N_TERMS = 48
_AREA = math.sinh(_BANDWIDTH) / _BANDWIDTH - 1


@in_place
def transform(square: float) -> tuple[float, float]:
    """The window's Fourier transform at a squared wave number, and its slope in that."""
    gap = _BANDWIDTH**2 - square
    number = math.sqrt(square)
    value = 1.0
    slope = 0.0
    term = 1 / 6
    for k in range(1, _N_TERMS):  # sinh(√gap)/√gap, for a gap of either sign
        value = value + term * gap
        slope = slope - k * term
        term *= gap / ((2 * k + 2) * (2 * k + 3))
    edge = math.sin(number) / number
    return (value - edge) / _AREA, (slope - (math.cos(number) - edge) / (2 * square)) / _AREA


def _first_zero() -> float:
    square = _BANDWIDTH**2 + math.pi**2
    for _ in range(8):
        value, slope = in_python(transform)(square)
        square -= value / slope
    return square


def _window(t: np.ndarray) -> np.ndarray:
    return (np.i0(_BANDWIDTH * np.sqrt(1 - t**2)) - 1) / _AREA


def _smooth_part() -> Polynomial:
    """Give the smooth part of 1/t as a polynomial in u = 1 - t², which joins it at the cutoff."""
    nodes, weights = np.polynomial.legendre.leggauss(_N_TERMS)
    u = (nodes + 1) / 2
    values = _window(np.outer(np.sqrt(1 - u), u)) @ weights / 2
    rest = Polynomial.fit(u, (values - 1 - u / 2) / u**2, _DEGREE - 2, domain=[0, 1], w=u**2)
    return Polynomial([1, 0.5, *rest.convert().coef])


# Waves are summed up to this squared wave number. One that passes it then changes no energy.
LARGEST_SQUARE = _first_zero()
SMOOTH = tuple(map(float, _smooth_part().coef))
SMOOTH_SLOPE = tuple(k * x for k, x in enumerate(SMOOTH))[1:]
# The integral of the short part over all space, which a uniform background of charge feels.
SHORT_VOLUME = (
    4
    * math.pi
    * (0.5 - (Polynomial(SMOOTH)(Polynomial([1, 0, -1])) * Polynomial([0, 0, 1])).integ()(1.0))
)
