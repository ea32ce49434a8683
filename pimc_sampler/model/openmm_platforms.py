"""The OpenMM platform that a ring's forces run on."""

from collections.abc import Mapping
from typing import Any

from pimc_sampler import _checks
from pimc_sampler._checks import show

# Up to here, the Reference platform is about as fast as any, and has double precision. But it
# interprets these forces' formulas pair by pair, and takes several times as long over a mesh.
_FEW_PARTICLES = 40
_FEW_IF_SLOW = 5
_SLOW_ON_REFERENCE = ("CustomGBForce", "CustomNonbondedForce", "CustomManyParticleForce")
# Chains run side by side, so each takes one thread. Sums in a fixed order let a run resume exactly.
_PROPERTIES = {"Threads": "1", "DeterministicForces": "true", "Precision": "mixed"}


def platform_for(
    system: Any, platform: Any, properties: Mapping[str, str] | None
) -> tuple[str, dict[str, str]]:
    """Pick OpenMM's platform, and give its name and all its properties."""
    import openmm

    if not isinstance(properties, Mapping | None):
        raise TypeError(
            f"properties={show(properties)} is not a dict. Give one like {{'Threads': '2'}}."
        )
    found = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    by_name = {x.getName(): x for x in sorted(found, key=lambda x: -x.getSpeed())}
    if platform is None and not properties and _is_small(system):
        platform = "Reference"
    elif platform is None:
        platform = next(name for name, x in by_name.items() if _works(x, properties))
    name = platform.getName() if hasattr(platform, "getName") else platform
    _checks.one_of("platform", name, by_name)
    for key in properties or {}:
        _checks.one_of("properties", key, by_name[name].getPropertyNames())
    return name, _properties_of(by_name[name], properties)


def _is_small(system: Any) -> bool:
    kinds = {type(force).__name__ for force in system.getForces()}
    is_slow = has_mesh(system) or not kinds.isdisjoint(_SLOW_ON_REFERENCE)
    return system.getNumParticles() <= (_FEW_IF_SLOW if is_slow else _FEW_PARTICLES)


def has_mesh(system: Any) -> bool:
    """Whether it uses particle-mesh Ewald."""
    forces = [x for x in system.getForces() if type(x).__name__ == "NonbondedForce"]
    return any(x.getNonbondedMethod() in (x.PME, x.LJPME) for x in forces)


def _properties_of(platform: Any, given: Mapping[str, str] | None) -> dict[str, str]:
    known = platform.getPropertyNames()
    return {key: str(x) for key, x in (_PROPERTIES | dict(given or {})).items() if key in known}


def _works(platform: Any, properties: Mapping[str, str] | None) -> bool:
    """A platform can be installed without a device, or with one that lacks double precision."""
    import openmm

    system = openmm.System()
    system.addParticle(1.0)
    chosen = _properties_of(platform, properties)
    try:
        openmm.Context(system, openmm.VerletIntegrator(1), platform, chosen)
    except openmm.OpenMMException:
        return False
    return True
