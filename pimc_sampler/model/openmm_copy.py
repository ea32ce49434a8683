"""A copy of an OpenMM `System` with its forces alone, and what else in it bears on a ring."""

from typing import Any

_STEERING = ("AndersenThermostat", "CMMotionRemover")


def forces_alone(system: Any) -> Any:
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
        if "Barostat" not in kind and kind not in _STEERING:
            copy.addForce(_copy_of(force))
    return copy


def barostat_of(system: Any, pressure: Any) -> str:
    """Name the kind of the system's own barostat, or raise if `pressure` cannot take its place."""
    restraints = [x for x in system.getForces() if type(x).__name__ == "CustomExternalForce"]
    is_squeezed = pressure is not None and system.usesPeriodicBoundaryConditions()
    if is_squeezed and (count := sum(x.getNumParticles() for x in restraints)):
        raise ValueError(
            f"system has position restraints, or another CustomExternalForce, on {count} atoms. A "
            "change of volume moves every atom, and these resist it, so the volume would not be "
            "that of the pressure. Remove the restraints, or drop pressure."
        )
    force = next((x for x in system.getForces() if "Barostat" in type(x).__name__), None)
    if force is None:
        return "isotropic"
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
    return next((x for x in ("anisotropic", "flexible") if x in kind.lower()), "isotropic")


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


def apply_parameters(system: Any, state: Any) -> None:
    """Make the global parameters that a `State` holds, if it holds any, the system's defaults."""
    from openmm import State

    values = dict(state.getParameters()) if state.getDataTypes() & State.Parameters else {}
    for force in system.getForces():
        _set_defaults(force, values)


def _set_defaults(force: Any, values: dict[str, float]) -> None:
    for index in range(
        force.getNumGlobalParameters() if hasattr(force, "addGlobalParameter") else 0
    ):
        if (name := force.getGlobalParameterName(index)) in values:
            force.setGlobalParameterDefaultValue(index, values[name])
    for index in range(getattr(force, "getNumCollectiveVariables", int)()):
        _set_defaults(force.getCollectiveVariable(index), values)
    if type(force).__name__ == "PythonForce":
        for name, default in dict(force.getGlobalParameters()).items():
            if values.get(name, default) != default:
                raise ValueError(
                    f"positions is a State with {name}={values[name]:g}, but the PythonForce of "
                    f"system has {default:g}, which cannot be changed. Make it with the new value."
                )
