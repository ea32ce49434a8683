"""From an OpenMM `System` to a ring."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler._checks import show
from pimc_sampler.forces.boxes import cell_of, edges_of
from pimc_sampler.forces.calculators.openmm_code import OpenMMCode, real_atoms
from pimc_sampler.forces.calculators.potential import CalculatorPotential
from pimc_sampler.model.assembly import at_pressure, path_with, ring_with
from pimc_sampler.model.frequencies import economised
from pimc_sampler.model.hydrogen_mass import require_true_masses
from pimc_sampler.model.openmm_copy import apply_parameters, barostat_of, cutoff_of, forces_alone
from pimc_sampler.model.openmm_platforms import has_mesh, platform_for
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.dims import Dims
from pimc_sampler.ring.paths import Closed
from pimc_sampler.ring.paths.base import Frame
from pimc_sampler.ring.records import record_labelled
from pimc_sampler.ring.registration import register
from pimc_sampler.springs import MAX_BEADS

# Modeller leaves a thin empty layer at a box's faces, and fills more than this share of it.
_FILLED = 0.75
_UNLIKELY = 1e-6
# In amu. Lighter atoms stick out of their molecules.
_HEAVY = 4.5


def from_openmm(
    name: str,
    system: Any,
    positions: Any,
    *,
    temperature: Any,
    n_beads: int,
    pressure: Any = None,
    barostat: str | None = None,
    platform: Any = None,
    properties: Mapping[str, str] | None = None,
    surrogate: bool | None = None,
    max_frequency: Any = None,
    box: Any = None,
    call_seconds: float | None = None,
    dims: Dims = None,
) -> pt.TensorVariable:
    """Add a ring with the masses, box and forces of an OpenMM `System`, in kJ/mol, nm and amu.

    Parameters
    ----------
    name, n_beads, max_frequency
        As for `RingPolymer`.
    barostat
        As for `RingPolymer`. The default is the kind of the system's own, or else "isotropic".
    system
        It is left as it is, and must have no constraints. Its thermostat and its removal of drift
        have no effect. Particles of zero mass stay where they are.
    positions
        Those of all particles, or of all but the virtual sites, with units or in nm. Or a `State`,
        which brings its box too, and its parameters if it was asked for them.
    box
        The periodic box, with units or in nm: one edge, three edges or three vectors. The default
        is that of the `State`, or else of the `System`.
    temperature, pressure
        With units. A plain temperature is in kelvin. A pressure is held constant.
    platform, properties
        An OpenMM platform or its name, and its properties. The default is the fastest, with one
        thread for each chain, or on a GPU with mixed precision.
    surrogate
        With None, warm-up learns cheap forces where that pays. False forbids that.
    call_seconds
        As for `from_ase`. The default follows from the system's size and its kinds of force.
    dims
        Names for its axes, as for any PyMC variable. The first is that of the beads.

    Returns
    -------
    The beads of the atoms, without virtual sites, with shape `(n_beads, n_atoms, 3)`.
    """
    if not hasattr(system, "getNumParticles") or not hasattr(system, "getForces"):
        raise TypeError(f"system={show(system)} is not allowed. Give an openmm.System.")
    _checks.one_of("surrogate", surrogate, (None, False))
    if call_seconds is not None:
        seconds = plain_value("call_seconds", call_seconds, "second")
        call_seconds = _checks.positive("call_seconds", seconds)
    own_barostat = barostat_of(system, pressure)
    barostat = own_barostat if barostat is None else barostat
    system = forces_alone(system)
    if box is not None and not system.usesPeriodicBoundaryConditions():
        raise ValueError(
            f"box={show(box)}, but no force of system is periodic. Drop it, or make the system "
            "with a periodic nonbondedMethod, such as PME."
        )
    if hasattr(positions, "getPeriodicBoxVectors"):
        apply_parameters(system, positions)
        positions, box = _from_state(positions, box)
    if box is not None:
        _set_box(system, box)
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
    require_true_masses(masses, start)
    if (cell := _cell(system, masses)) is not None:
        _require_room(cell, cutoff_of(system))
    if cell is not None and box is None:
        _require_filled(cell, start[masses > _HEAVY])
    code = OpenMMCode(system, cell, *platform_for(system, platform, properties), has_mesh(system))
    potential = CalculatorPotential(code, may_fit=surrogate is None, call_seconds=call_seconds)
    ring = ring_with(Trotter, path, potential, start[free], "openmm")
    ring = economised(name, ring, _plain_frequency(max_frequency))
    q = register(name, at_pressure(ring, _plain_pressure(pressure), barostat), dims)
    if cell is not None and pressure is not None:
        limits = [cutoff_of(system), *cell.start.ravel()]
        record_labelled(q.name + _names.CUTOFF, range(len(limits)), limits)
    return q


def plain_value(argument: str, value: Any, unit_name: str) -> Any:
    """Convert to that unit of OpenMM's, if `value` or its entries carry units."""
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
        if pressure is not None and np.any(_checks.real_array("pressure", pressure)):
            raise ValueError(
                f"pressure={show(pressure)} has no unit. OpenMM would take it for bar, and the "
                "ring for kJ/mol/nm³. Give one, as in `1 * openmm.unit.bar`."
            )
        return pressure
    from openmm import unit

    molar = unit.kilojoule_per_mole / unit.nanometer**3
    if pressure.unit.is_compatible(molar):
        return pressure.value_in_unit(molar)
    in_bar = plain_value("pressure", pressure, "bar")
    return (in_bar * unit.bar * unit.AVOGADRO_CONSTANT_NA).value_in_unit(molar)


def _plain_frequency(value: Any) -> Any:
    if not hasattr(value, "value_in_unit"):
        return value
    from openmm.unit import centimeter

    if not value.unit.is_compatible(centimeter**-1):
        raise TypeError(
            f"max_frequency has the unit {value.unit}. Give a wavenumber, like 4000 / centimeter."
        )
    return value.value_in_unit(centimeter**-1)


def _from_state(state: Any, box: Any) -> tuple[Any, Any]:
    """Give a `State`'s positions, and the box that is to be used."""
    from openmm import OpenMMException

    try:
        return state.getPositions(), state.getPeriodicBoxVectors() if box is None else box
    except OpenMMException:
        raise ValueError(
            "positions is a State without positions. Ask for it with getState(getPositions=True)."
        ) from None


def _set_box(system: Any, box: Any) -> None:
    from openmm import OpenMMException

    edges = cell_of(edges_of(plain_value("box", box, "nanometer")), 3).start
    try:
        system.setDefaultPeriodicBoxVectors(*edges)
    except OpenMMException as error:
        raise ValueError(
            f"box={show(edges)} is not in the form that OpenMM needs ({error}). Give it as "
            "state.getPeriodicBoxVectors() does."
        ) from None


def _cell(system: Any, masses: np.ndarray) -> PeriodicCell | None:
    """A `System` knows no elements, so atoms are labelled by the nearest in mass."""
    from openmm.app import Element

    if not system.usesPeriodicBoundaryConditions():
        return None
    symbols = {x: Element.getByMass(x).symbol if x else "" for x in set(masses.tolist())}
    edges = plain_value("box", system.getDefaultPeriodicBoxVectors(), "nanometer")
    return PeriodicCell(np.array(edges), tuple(symbols[x] for x in masses))


def _require_room(cell: PeriodicCell, cutoff: float) -> None:
    if (width := cell.start.diagonal().min()) < 2 * cutoff:
        raise ValueError(
            f"The box is {width:.4g} nm wide, but OpenMM needs twice the cutoff of {cutoff:.4g} "
            "nm. Give a larger box, or a shorter nonbondedCutoff."
        )


def _require_filled(cell: PeriodicCell, heavy_atoms: np.ndarray) -> None:
    """OpenMM's barostat changes the box of a run, and leaves that of its `System` as it was."""
    if (count := len(heavy_atoms)) < 2:
        return
    places = np.sort(heavy_atoms @ np.linalg.inv(cell.start) % 1, axis=0)
    second, widest = np.sort(np.diff(places, axis=0, append=places[:1] + 1), axis=0)[-2:]
    filled = np.prod(1 - widest)
    # The chance of three such gaps among atoms at random. A lattice has many equal ones.
    is_chance = count**3 * filled ** (count - 1) > _UNLIKELY
    if filled < _FILLED and not is_chance and np.all(widest > 2 * second):
        raise ValueError(
            f"positions fill only {filled:.0%} of the system's default box, of "
            f"{cell.start_volume:.4g} nm³. If they come from a run at constant pressure, pass its "
            "State in their place, or its box as box=. If the empty space is meant, pass box= too."
        )
