"""From an OpenMM `System` to a ring."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _checks
from pimc_sampler._checks import show
from pimc_sampler.forces.calculators.openmm_code import OpenMMCode, real_atoms
from pimc_sampler.forces.calculators.potential import CalculatorPotential
from pimc_sampler.model.assembly import at_pressure, path_with, ring_with
from pimc_sampler.model.frequencies import economised
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.paths import Closed
from pimc_sampler.ring.paths.base import Frame
from pimc_sampler.ring.registration import register
from pimc_sampler.springs import MAX_BEADS

# Up to here, the Reference platform is about as fast as any, and has double precision.
_FEW_PARTICLES = 40
# Chains run side by side, so each takes one thread. Sums in a fixed order let a run resume exactly.
_PROPERTIES = {
    "Threads": "1",
    "DeterministicForces": "true",
    "Precision": "mixed",
}


def from_openmm(
    name: str,
    system: Any,
    positions: Any,
    *,
    temperature: Any,
    n_beads: int,
    pressure: Any = None,
    barostat: str = "isotropic",
    platform: Any = None,
    properties: Mapping[str, str] | None = None,
    surrogate: bool | None = None,
    max_frequency: float | str | None = None,
) -> pt.TensorVariable:
    """Add a ring with the masses, box and forces of an OpenMM `System`, in kJ/mol, nm and amu.

    Parameters
    ----------
    name, n_beads, barostat, max_frequency
        As for `RingPolymer`.
    system
        It is left as it is, and must have no constraints. Its thermostat, barostat and removal of
        drift have no effect. Particles of zero mass stay where they are.
    positions
        Those of all particles, or of all but the virtual sites, with units or in nm.
    temperature, pressure
        With units, or in kelvin and kJ/mol/nm³. A pressure is held constant.
    platform, properties
        An OpenMM platform or its name, and its properties. The default is the fastest, with one
        thread for each chain, or on a GPU with mixed precision.
    surrogate
        With None, warm-up fits cheap forces for more than 12 atoms. False forbids that.

    Returns
    -------
    The beads of the atoms, without virtual sites, with shape `(n_beads, n_atoms, 3)`.
    """
    if not hasattr(system, "getNumParticles") or not hasattr(system, "getForces"):
        raise TypeError(f"system={show(system)} is not allowed. Give an openmm.System.")
    _checks.one_of("surrogate", surrogate, (None, False))
    system = _forces_alone(system, pressure)
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    count = system.getNumParticles()
    atoms, masses = real_atoms(system)
    if not (free := np.flatnonzero(masses)).size:
        raise ValueError("system has no particle with a mass, so nothing could move. Add some.")
    start = _checks.real_array("positions", plain_value("positions", positions, "nanometer"))
    if start.shape not in ((count, 3), (len(atoms), 3)) or not np.isfinite(start).all():
        raise ValueError(
            f"positions has shape {start.shape}, and system has {count} particles. Give three "
            "finite coordinates for each."
        )
    start = start[atoms] if len(start) == count else start
    thermal = (None, plain_value("temperature", temperature, "kelvin"), "openmm", None)
    path = path_with(Closed, n_beads, thermal, masses[free], (len(free), 3), None)
    if len(free) < len(atoms):
        path = replace(path, frame=Frame(start, free))
    code = OpenMMCode(system, _cell(system, masses), *_platform(platform, properties, count))
    potential = CalculatorPotential(code, may_fit=surrogate is None)
    ring = ring_with(Trotter, path, potential, start[free], "openmm")
    ring = economised(name, ring, max_frequency)
    return register(name, at_pressure(ring, _plain_pressure(pressure), barostat))


def plain_value(argument: str, value: Any, unit_name: str) -> Any:
    """In that unit of OpenMM's, if `value` or its entries carry units."""
    if hasattr(value, "value_in_unit"):
        from openmm import unit

        if not value.unit.is_compatible(getattr(unit, unit_name)):
            raise TypeError(f"{argument} has the unit {value.unit}. Give one like {unit_name}.")
        value = value.value_in_unit(getattr(unit, unit_name))
    if isinstance(value, list | tuple):
        return [plain_value(argument, entry, unit_name) for entry in value]
    return value


def _plain_pressure(pressure: Any) -> Any:
    if not hasattr(pressure, "value_in_unit"):
        return pressure
    from openmm import unit

    molar = unit.kilojoule_per_mole / unit.nanometer**3
    if pressure.unit.is_compatible(molar):
        return pressure.value_in_unit(molar)
    in_bar = plain_value("pressure", pressure, "bar")
    return (in_bar * unit.bar * unit.AVOGADRO_CONSTANT_NA).value_in_unit(molar)


def _forces_alone(system: Any, pressure: Any) -> Any:
    """A copy without what only steers OpenMM's own dynamics."""
    if count := system.getNumConstraints():
        raise ValueError(
            f"system has {count} constraints, but a quantum bond must be free to stretch. Make it "
            "with createSystem(..., constraints=None, rigidWater=False), and a flexible model."
        )
    system = copy.deepcopy(system)
    for index in reversed(range(system.getNumForces())):
        kind = type(system.getForce(index)).__name__
        if kind == "DrudeForce":
            raise ValueError(
                "system has a DrudeForce, whose particles must stay cold and classical. Use "
                "induced dipoles, as AMOEBA does, or fixed charges."
            )
        if "Barostat" in kind and pressure is None:
            raise ValueError(
                f"system has a {kind}, which has no effect here, and pressure=None. Give the "
                "pressure to from_openmm, or remove the barostat to hold the volume."
            )
        if "Barostat" in kind or kind in ("AndersenThermostat", "CMMotionRemover"):
            system.removeForce(index)
    return system


def _cell(system: Any, masses: np.ndarray) -> PeriodicCell | None:
    """A `System` knows no elements, so atoms are labelled by the nearest in mass."""
    from openmm.app import Element

    if not system.usesPeriodicBoundaryConditions():
        return None
    symbols = {x: Element.getByMass(x).symbol if x else "" for x in set(masses.tolist())}
    edges = plain_value("box", system.getDefaultPeriodicBoxVectors(), "nanometer")
    return PeriodicCell(np.array(edges), tuple(symbols[x] for x in masses))


def _platform(
    platform: Any, properties: Mapping[str, str] | None, n_particles: int
) -> tuple[str, dict[str, str]]:
    import openmm

    found = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    by_name = {x.getName(): x for x in sorted(found, key=lambda x: -x.getSpeed())}
    if platform is None:
        is_small = n_particles <= _FEW_PARTICLES and not properties
        platform = "Reference" if is_small else next(x for x in by_name if _works(by_name[x]))
    name = platform.getName() if hasattr(platform, "getName") else platform
    _checks.one_of("platform", name, by_name)
    known = by_name[name].getPropertyNames()
    for key in properties or {}:
        _checks.one_of("properties", key, known)
    chosen = {key: x for key, x in _PROPERTIES.items() if key in known} | dict(properties or {})
    return name, {key: str(x) for key, x in chosen.items()}


def _works(platform: Any) -> bool:
    """A platform can be installed without a device to run on."""
    import openmm

    system = openmm.System()
    system.addParticle(1.0)
    try:
        openmm.Context(system, openmm.VerletIntegrator(1), platform)
    except openmm.OpenMMException:
        return False
    return True
