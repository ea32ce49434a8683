"""Unit systems, from SciPy's constants."""

from dataclasses import dataclass
from typing import NamedTuple

from scipy import constants

from pimc_sampler._checks import one_of, positive


class Unit(NamedTuple):
    name: str
    si: float


@dataclass(frozen=True)
class UnitSystem:
    energy: Unit
    length: Unit
    mass: Unit

    @property
    def boltzmann(self) -> float:
        return constants.k / self.energy.si

    @property
    def hbar(self) -> float:
        return constants.hbar / (self.length.si * (self.mass.si * self.energy.si) ** 0.5)


KELVIN = Unit("K", 1.0)
UNIT_SYSTEMS = {
    "atomic": UnitSystem(
        Unit("hartree", constants.value("Hartree energy")),
        Unit("bohr", constants.value("Bohr radius")),
        Unit("electron mass", constants.m_e),
    ),
    "ase": UnitSystem(
        Unit("eV", constants.eV), Unit("Å", constants.angstrom), Unit("amu", constants.m_u)
    ),
}


def beta_and_hbar(
    beta: float | None, temperature: float | None, units: str | None, hbar: float | None
) -> tuple[float, float]:
    """Check the thermal arguments, and reduce them to the two numbers that the action needs."""
    one_of("units", units, [None, *UNIT_SYSTEMS])
    if (beta is None) == (temperature is None):
        raise ValueError(f"Got beta={beta} and temperature={temperature}. Give exactly one.")
    if units is None:
        boltzmann, hbar = 1.0, positive("hbar", 1.0 if hbar is None else hbar)
    elif hbar is None:
        boltzmann, hbar = UNIT_SYSTEMS[units].boltzmann, UNIT_SYSTEMS[units].hbar
    else:
        raise ValueError(f"hbar={hbar} conflicts with units={units!r}, which fixes it. Drop one.")
    if beta is None:
        return 1 / (boltzmann * positive("temperature", temperature)), hbar
    return positive("beta", beta), hbar
