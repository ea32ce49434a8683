"""From sampled rings to ASE's `Atoms`."""

import re
from itertools import product
from typing import Any

import numpy as np
from scipy.constants import eV

from pimc_sampler import _checks, _names
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.model.structures import as_filed, free_atoms
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.units import UNIT_SYSTEMS

# Force fields round masses by less than this share.
_SAME_MASS = 0.02
# A frame's own, or what ASE would take for a calculator's results for that one structure.
_TAKEN = ("chain", "draw", "bead", "energy", "energies", "free_energy")
# The names of calculated results, and the words of i-PI's header, whose units no longer hold.
_LABEL = re.compile(
    r"^ref_|energ|force|stress|virial|dipole|polari[sz]|hessian|(?<!initial_)(charges|magmom)"
    r"|^cell.*:|^(positions|x_centroid|cell)\W?(atomic_unit|angstrom|ase|nanometer)",
    re.IGNORECASE,
)


def to_ase(
    idata: Any, name: str, atoms: Any, *, chain: Any = 0, draws: Any = -1, centroid: bool = False
) -> list[Any]:
    """Copies of `atoms` at the sampled positions: one per bead of each draw, or per centroid.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned.
    name, atoms
        The ring's name, and the `Atoms` that it was made from.
    chain, draws
        Each is an index, a slice or a list. None takes them all.
    centroid
        True gives one frame for each draw, at the mean of its beads.

    Returns
    -------
    A list of `Atoms`. Each one's `info` holds its chain, draw and bead, and that draw's value of
    each energy estimator in eV, under its name. Those belong to the whole ring, not to one bead.
    """
    if name not in idata["posterior"]:
        raise KeyError(f"name={name!r} is not in the trace. Sample with its beads kept.")
    atoms = _without_labels(as_filed(atoms))
    rings = idata["posterior"][name].values
    is_whole = rings.shape[3:] == (len(atoms), 3)
    free = np.arange(len(atoms)) if is_whole else free_atoms(atoms)
    if rings.shape[3:] != (len(free), 3):
        raise ValueError(
            f"atoms has {len(atoms)} atoms, but a bead of {name!r} has shape {rings.shape[3:]}. "
            "Pass the Atoms that the ring was made from."
        )
    chain = _checks.whole("chain", chain, 0) if np.isscalar(chain) else chain
    picked = product(_picked("chain", chain, len(rings)), _picked("draws", draws, rings.shape[1]))
    constants = getattr(idata, "constant_data", {})
    if not _is_in_order(constants, name, atoms, free):
        raise ValueError(
            f"atoms={atoms.get_chemical_formula('reduce')} has other atoms than {name!r}, or has "
            "them in another order. Pass the Atoms that the ring was made from."
        )
    units = constants.get(name + _names.UNITS_DATA)
    frames = []
    length = 10.0 if units is not None and "nm" in units[units.dims[0]] else 1.0
    energies = _energies(idata)
    for chain, draw in picked:
        cell = PeriodicCell(atoms.cell.array / length)
        if name + _names.PRESSURE_DATA in constants:
            box = (idata["posterior"].get(name + x) for x in (_names.LOG_VOLUME, _names.CELL_SHAPE))
            cell = cell.at(*(x.values[chain, draw] for x in box if x is not None))
        beads = length * cell.carry(rings[chain, draw])
        for bead, positions in enumerate([beads.mean(axis=0)] if centroid else beads):
            frame = atoms.copy()
            frame.positions[free] = positions
            frame.cell = length * cell.edges
            frame.info.update(chain=chain, draw=draw, **({} if centroid else {"bead": bead}))
            frame.info.update({key: float(x[chain, draw]) for key, x in energies.items()})
            frames.append(frame)
    return frames


def _without_labels(atoms: Any) -> Any:
    """Drop what was calculated for the one structure, which a fit would take for each frame's."""
    for table in (atoms.info, atoms.arrays):
        for key in [x for x in table if _LABEL.search(x)]:
            del table[key]
    return atoms


def _picked(argument: str, choice: Any, count: int) -> list[int]:
    try:
        return np.ravel(np.arange(count)[slice(None) if choice is None else choice]).tolist()
    except (IndexError, TypeError):
        raise IndexError(
            f"{argument}={_checks.show(choice)} does not pick from the trace's {count}. Give an "
            "index, a slice, a list, or None for all."
        ) from None


def _energies(idata: Any) -> dict[str, np.ndarray]:
    """The draws of each estimator that is one energy, in eV."""
    trace = Trace(idata)
    factors = {x.energy.name: x.energy.si / eV for x in UNIT_SYSTEMS.values()}
    return {
        "ring_" * (name in _TAKEN) + name: factors[unit] * trace.values(name)
        for name in trace.estimators
        if (unit := trace.unit(name)) in factors and trace.posterior[name].ndim == 2
    }


def _is_in_order(constants: Any, name: str, atoms: Any, free: np.ndarray) -> bool:
    """Tell whether `atoms` are in the ring's order. Only `from_ase` records elements to go by."""
    if name + _names.MASS_DATA not in constants:
        return True
    masses = constants[name + _names.MASS_DATA]
    numbers = masses[masses.dims[0]].values
    if len(free) < len(atoms) and not np.array_equal(numbers, free):
        return False
    if name + _names.ELEMENTS in constants:
        elements = constants[name + _names.ELEMENTS].values
        own = elements if len(elements) == len(atoms) else elements[numbers]
        return np.array_equal(own, atoms.numbers)
    ours, theirs = (x / x.max() for x in (masses.values[:, 0], atoms.get_masses()[free]))
    are_same_atoms = np.allclose(np.sort(ours), np.sort(theirs), rtol=_SAME_MASS)
    return np.allclose(ours, theirs, rtol=_SAME_MASS) or not are_same_atoms
