"""Unit systems, from SciPy's constants."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import constants

from pimc_sampler._checks import one_of, positive, show, warn_of


class Unit(NamedTuple):
    name: str
    si: float


@dataclass(frozen=True)
class UnitSystem:
    name: str
    energy: Unit
    length: Unit
    mass: Unit

    @property
    def volume(self) -> Unit:
        return Unit(f"{self.length.name}³", self.length.si**3)

    @property
    def pressure(self) -> Unit:
        return Unit(f"{self.energy.name}/{self.volume.name}", self.energy.si / self.volume.si)

    @property
    def time(self) -> float:
        """The unit of time in seconds, which follows from those of energy, length and mass."""
        return self.length.si * (self.mass.si / self.energy.si) ** 0.5

    @property
    def angstrom(self) -> float:
        return constants.angstrom / self.length.si

    @property
    def boltzmann(self) -> float:
        return constants.k / self.energy.si

    @property
    def coulomb(self) -> float:
        """The energy of two elementary charges at unit distance."""
        return constants.e**2 / (4 * np.pi * constants.epsilon_0 * self.energy.si * self.length.si)

    @property
    def hbar(self) -> float:
        return constants.hbar / (self.length.si * (self.mass.si * self.energy.si) ** 0.5)

    @property
    def wavenumber(self) -> float:
        """The angular frequency of light of 1/cm."""
        return constants.h * constants.c / constants.centi / (self.energy.si * self.hbar)


KELVIN = Unit("K", 1.0)
UNIT_SYSTEMS = {
    "atomic": UnitSystem(
        "atomic",
        Unit("hartree", constants.value("Hartree energy")),
        Unit("bohr", constants.value("Bohr radius")),
        Unit("electron mass", constants.m_e),
    ),
    "ase": UnitSystem(
        "ase", Unit("eV", constants.eV), Unit("Å", constants.angstrom), Unit("amu", constants.m_u)
    ),
    "openmm": UnitSystem(
        "openmm",
        Unit("kJ/mol", constants.kilo / constants.N_A),
        Unit("nm", constants.nano),
        Unit("amu", constants.m_u),
    ),
}


class _Unstated(float):
    """A number that the user did not give."""


DEFAULT_MASS: float = _Unstated(1.0)
# In electron masses: positronium, an electron bound or free, muonic hydrogen, muon and muonium.
_LIGHT_PARTICLES = ((0.4999, 0.5001), (0.999, 1.0), (185.7, 186.0), (206.5, 207.0), (207.7, 207.8))
# Reduced masses and masses of atoms, in amu.
_ATOMS = (0.45, 300.0)
# H, D, T, He, Li, C, N, O, F, Ne, Cl and Ar. No effective mass is one of these by chance, or the
# reduced mass of one of their hydrides.
_COMMON_ATOMS = np.array(
    [1.0079, 2.0141, 3.016, 4.0026, 6.94, 12.011, 14.007, 15.999, 18.998, 20.18, 35.45, 39.948]
)
_FOUR_DIGITS = 4e-4


def check_mass_unit(mass: Any, units: str | None) -> None:
    """Refuse a mass that was forgotten or is an atom's in amu, and warn of one that may be."""
    if units is None:
        return
    unit = UNIT_SYSTEMS[units].mass
    if isinstance(mass, _Unstated):
        raise ValueError(
            f"mass was not given, but units={units!r} needs it. Give the particle's mass, in "
            f"units of 1 {unit.name}."
        )
    values = np.unique(np.asarray(mass, dtype=np.float64))
    per_amu = constants.m_u / unit.si
    light = np.any([(low <= values) & (values <= high) for low, high in _LIGHT_PARTICLES], axis=0)
    values = values[(_ATOMS[0] < values) & (values < _ATOMS[1]) & ~light]
    if per_amu < 2 or not values.size:
        return
    text = (
        f"mass={show(mass)} looks like amu, but units={units!r} counts in electron masses. "
        f"Multiply it by {per_amu:.3f}, or use units='ase'."
    )
    reduced = 1 / np.add.outer(1 / _COMMON_ATOMS[:2], 1 / _COMMON_ATOMS)
    if np.isclose(values[:, None], np.append(_COMMON_ATOMS, reduced), _FOUR_DIGITS, 0).any():
        raise ValueError(text)
    warn_of([f"{text} An electron's effective mass needs no change."])


def beta_and_hbar(
    beta: float | None, temperature: float | None, units: str | None, hbar: float | None
) -> tuple[float, float]:
    """Check the thermal arguments, and reduce them to the two numbers that the action needs."""
    one_of("units", units, [None, *UNIT_SYSTEMS])
    if (beta is None) == (temperature is None):
        raise ValueError(f"Got beta={beta} and temperature={temperature}. Give exactly one.")
    if units is None:
        boltzmann = 1.0
        hbar = positive("hbar", 1.0 if hbar is None else hbar)
    elif hbar is None:
        boltzmann = UNIT_SYSTEMS[units].boltzmann
        hbar = UNIT_SYSTEMS[units].hbar
    else:
        raise ValueError(f"hbar={hbar} conflicts with units={units!r}, which fixes it. Drop one.")
    if beta is None:
        return 1 / (boltzmann * positive("temperature", temperature)), hbar
    return positive("beta", beta), hbar
