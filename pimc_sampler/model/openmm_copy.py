"""A copy of an OpenMM `System` with its forces alone, and what in it would mislead."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pimc_sampler._checks import warn_of

_STEERING = ("AndersenThermostat", "CMMotionRemover")
# In amu: muonium, and the isotopes of hydrogen and helium. Force fields round them, even to 1.0.
_LIGHT_ISOTOPES = np.array([0.1134, 1.008, 2.014, 3.016, 4.003])
_ROUNDED = 0.01
# The atoms that hydrogenMass= takes from, their rarer isotopes, and force fields' precision.
_DONORS = np.array([10.811, 12.011, 14.007, 15.9994, 28.085, 30.974, 32.065])
_RARE_ISOTOPES = np.array([13.003, 14.003, 15.000, 16.999, 17.999])
_EXACT = 0.005
_MOST_HYDROGENS = 4


def forces_alone(system: Any, pressure: Any, barostat: str) -> Any:
    """Copy a `System` without what only steers OpenMM's dynamics, as not all of it copies."""
    import openmm

    if count := system.getNumConstraints():
        raise ValueError(
            f"system has {count} constraints, but a quantum bond must be free to stretch. Make it "
            "with createSystem(..., constraints=None, rigidWater=False), without hydrogenMass, "
            "and with a flexible model."
        )
    copy = openmm.System()
    copy.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
    for index in range(system.getNumParticles()):
        copy.addParticle(system.getParticleMass(index))
        if system.isVirtualSite(index):
            site = system.getVirtualSite(index)
            copy.setVirtualSite(index, type(site)(site))
    for force in system.getForces():
        kind = type(force).__name__
        if kind == "DrudeForce":
            raise ValueError(
                "system has a DrudeForce, whose particles must stay cold and classical. Use "
                "induced dipoles, as AMOEBA does, or fixed charges."
            )
        if "Barostat" in kind:
            _check_barostat(force, pressure, barostat)
        elif kind not in _STEERING:
            copy.addForce(_copy_of(force))
    return copy


def _check_barostat(force: Any, pressure: Any, barostat: str) -> None:
    kind = type(force).__name__
    if pressure is None:
        raise ValueError(
            f"system has a {kind}, which has no effect here, and pressure=None. Give the pressure "
            "to from_openmm. Or remove the barostat, and give the box to hold as box=."
        )
    if "Membrane" in kind or "Anisotropic" in kind and _is_uneven(force):
        raise ValueError(
            f"system has a {kind} that treats the axes differently, but pressure= acts on all "
            "alike. Remove it. Then hold the box that it led to, with box=, or let each edge "
            'change by itself, with barostat="anisotropic".'
        )
    for word in ("Anisotropic", "Flexible"):
        if word in kind and barostat == "isotropic":
            text = (
                f"system has a {kind}, which has no effect here, and {barostat=} keeps the box's "
                f'shape. Give barostat="{word.lower()}" to from_openmm, or remove the force.'
            )
            warn_of([text])


def _is_uneven(barostat: Any) -> bool:
    scales_all = barostat.getScaleX() and barostat.getScaleY() and barostat.getScaleZ()
    return not scales_all or len(set(barostat.getDefaultPressure()._value)) > 1


def _copy_of(force: Any) -> Any:
    from openmm import OpenMMException

    try:
        return force.__copy__()
    except OpenMMException as error:
        if type(force).__name__ != "PythonForce":
            raise
        raise TypeError(
            "system has a PythonForce whose function cannot be pickled, as a lambda or a function "
            "inside another cannot. Each chain needs a copy of it. Define it with `def`, at the "
            "top level of your script or of a module."
        ) from error


def cutoff_of(system: Any) -> float:
    """The longest of those that must fit twice in the box, in nm. Zero if there is none."""
    from openmm.unit import nanometer

    forces = [x for x in system.getForces() if x.usesPeriodicBoundaryConditions()]
    found = [x.getCutoffDistance() for x in forces if hasattr(x, "getCutoffDistance")]
    return max((x.value_in_unit(nanometer) for x in found), default=0.0)


def warn_of_traps(system: Any, masses: np.ndarray, pressure: Any) -> None:
    texts = list(_false_masses(np.unique(masses[masses > 0])))[:1]
    restraints = [x for x in system.getForces() if type(x).__name__ == "CustomExternalForce"]
    if pressure is not None and (count := sum(x.getNumParticles() for x in restraints)):
        texts.append(
            f"system has position restraints, or another CustomExternalForce, on {count} atoms. A "
            "change of volume moves every atom, and these resist it. So the volume will hardly "
            "move, and is not that of the pressure alone. Remove the restraints, or drop pressure."
        )
    warn_of(texts)


def _false_masses(masses: np.ndarray) -> Iterator[str]:
    """A hydrogen may weigh as much as deuterium. Its neighbour then shows what it has given up."""
    remedy = (
        "amu, which is no isotope's. Quantum averages depend on the masses, unlike classical ones. "
        "Make the system without hydrogenMass, or set true masses with setParticleMass."
    )
    is_light = masses < _LIGHT_ISOTOPES[-1] + 1
    for mass in masses[is_light]:
        if abs(_LIGHT_ISOTOPES / mass - 1).min() > _ROUNDED:
            yield f"system has atoms with a mass of {mass:.4g} {remedy}"
    gains = masses[is_light & (masses > 1.1)] - _LIGHT_ISOTOPES[1]
    losses = np.outer(np.arange(1, _MOST_HYDROGENS + 1), gains).reshape(-1, 1)
    for mass in masses:
        is_real = abs(np.append(_DONORS, _RARE_ISOTOPES) - mass).min() < _EXACT
        if not is_real and np.any(abs(mass + losses - _DONORS) < _EXACT):
            yield f"system has heavy hydrogens, and other atoms with a mass of {mass:.5g} {remedy}"
