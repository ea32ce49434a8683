"""Barriers whose profiles or rates are known, in atomic units. Each function gives a ring.

Profiles are from transfer matrices, and are exact for the default number of beads. A rate of RPMD
is the exact density of the centroid times a simulated transmission, and is good to 1%.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.constants import physical_constants

import pimc_sampler as pimc

KELVIN = physical_constants["kelvin-hartree relationship"][0]
WAVENUMBER = 100 * physical_constants["inverse meter-hartree relationship"][0]
ELECTRONVOLT = physical_constants["electron volt-hartree relationship"][0]
BETA = 1 / (300 * KELVIN)

PROTON = 1836.0
# In kT, from x = -0.7 to 0.
PROTON_BARRIER = 9.965
PROTON_INTERVAL = (-0.9, 0.9)


def proton_potential(x: Any) -> Any:
    return 0.02 * (x[0] ** 2 / 0.49 - 1) ** 2 + PROTON * (2500 * WAVENUMBER * x[1]) ** 2 / 2


def proton_in_the_model() -> pt.TensorVariable:
    """A double well beside a stiff vibration."""
    settings = {"mass": PROTON, "bead_shape": (2,), "initval": [-0.7, 0.0]}
    return pimc.RingPolymer("q", proton_potential, beta=BETA, n_beads=32, **settings)


def proton() -> pt.TensorVariable:
    with pm.Model():
        return proton_in_the_model()


# Topaler and Makri's DW1 (J. Chem. Phys. 101, 7500), without its bath.
_DW1_MASS = 1837.362
_DW1_HEIGHT = 2085 * WAVENUMBER
DW1_WELL = np.sqrt(4 * _DW1_HEIGHT / _DW1_MASS) / (500 * WAVENUMBER)
# In kT, by temperature.
DW1_BARRIERS = {
    300: {"centroid": 9.320, "beads": 8.713},
    200: {"centroid": 13.519, "beads": 11.855},
}


def dw1_potential(x: Any) -> Any:
    return _DW1_HEIGHT * ((x / DW1_WELL) ** 2 - 1) ** 2


def dw1_ring(temperature: float, n_beads: int = 32) -> dict[str, Any]:
    return {"beta": 1 / (temperature * KELVIN), "n_beads": n_beads, "mass": _DW1_MASS}


def dw1(temperature: float, n_beads: int = 32) -> pt.TensorVariable:
    with pm.Model():
        options = dw1_ring(temperature, n_beads)
        q = pimc.RingPolymer("q", dw1_potential, initval=-DW1_WELL, **options)
        pimc.Observable("square", q, lambda x: x**2)
        return q


_ECKART_HEIGHT = 0.425 * ELECTRONVOLT
ECKART_INTERVAL = (-4.0, 4.0)
# RPMD's flux over the classical one, by mass. The exact quantum factors are 20.3 and 4.38.
ECKART_FACTORS = {1061: 15.5, 2122: 3.92}


def _eckart_potential(x: Any) -> Any:
    return _ECKART_HEIGHT / np.cosh(x / 0.734) ** 2


def eckart(mass: float = 1061) -> pt.TensorVariable:
    """The symmetric Eckart barrier, which stands for H + H₂."""
    with pm.Model():
        return pimc.RingPolymer(
            "q", _eckart_potential, beta=BETA, n_beads=32, mass=mass, initval=-3.0
        )


def eckart_rate(mass: float = 1061) -> float:
    """For reactants from the low end of `ECKART_INTERVAL`."""
    flux = np.exp(-BETA * _ECKART_HEIGHT) / np.sqrt(2 * np.pi * BETA * mass)
    return ECKART_FACTORS[mass] * flux / _length(_eckart_potential, BETA, mass, ECKART_INTERVAL[0])


LOPSIDED_INTERVAL = (-12.0, 6.0)
# By β: the number of beads, and RPMD's flux over the classical one. The exact are 2.015 and 26.1.
LOPSIDED_FACTORS = {4: (32, 1.96), 8: (64, 28.0)}


def _lopsided_potential(x: Any) -> Any:
    scaled = x * np.sqrt(3 * np.pi) / 8
    return (13.5 / np.cosh(scaled) ** 2 - 18 / (1 + np.exp(-2 * scaled))) / np.pi


def lopsided_eckart(beta: float) -> pt.TensorVariable:
    with pm.Model():
        n_beads, _ = LOPSIDED_FACTORS[beta]
        return pimc.RingPolymer("q", _lopsided_potential, beta=beta, n_beads=n_beads, initval=-8.0)


def lopsided_rate(beta: float) -> float:
    top = _lopsided_potential(np.linspace(-5, 5, 10001)).max()
    flux = np.exp(-beta * top) / np.sqrt(2 * np.pi * beta)
    length = _length(_lopsided_potential, beta, 1.0, LOPSIDED_INTERVAL[0])
    return LOPSIDED_FACTORS[beta][1] * flux / length


def _length(potential: Any, beta: float, mass: float, low: float) -> float:
    """The integral of the centroid's density up to the barrier, to Feynman and Hibbs's order.

    That is ample on the barrier's gentle foot, and only the foot counts.
    """
    places = np.linspace(low, -1.0, 2001)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    smeared = potential(places[:, None] + nodes * np.sqrt(beta / 12 / mass)) @ weights
    return float(np.trapezoid(np.exp(-beta * smeared / weights.sum()), places))
