"""From ASE's `Atoms` to a ring, and back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler.forces.calculators.engines import AseCode, Batched, Engine, OneByOne, Spread
from pimc_sampler.forces.calculators.potential import CalculatorPotential
from pimc_sampler.model.assembly import action_named, at_pressure, path_with, ring_with
from pimc_sampler.model.frequencies import economised
from pimc_sampler.model.structures import free_atoms, warn_of_misreadings
from pimc_sampler.model.whole_molecules import former_start, whole_molecules
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.paths import Closed
from pimc_sampler.ring.paths.base import Frame
from pimc_sampler.ring.records import record_constant
from pimc_sampler.ring.registration import register
from pimc_sampler.springs import MAX_BEADS

# Force fields round masses by less than this share.
_SAME_MASS = 0.02


def from_ase(
    name: str,
    atoms: Any,
    *,
    temperature: float,
    n_beads: int,
    calculator: Any = None,
    action: str = "trotter",
    pressure: float | None = None,
    batch: Callable[[list[Any]], Any] | None = None,
    executor: Any = None,
    surrogate: Any = None,
    barostat: str = "isotropic",
    max_frequency: float | str | None = None,
    call_seconds: float | None = None,
) -> pt.TensorVariable:
    """Add a ring with forces from ASE, in eV, Å, amu and kelvin.

    Parameters
    ----------
    name, temperature, n_beads, action, barostat, max_frequency
        As for `RingPolymer`.
    atoms
        Gives the masses, positions, cell and `FixAtoms`. It is left as it is.
    calculator
        In place of `atoms.calc`. For one that cannot be pickled, give a function that makes it.
    pressure
        Holds the pressure constant, in eV/Å³.
    batch
        In place of a calculator: a function from a list of `Atoms` to `(energies, forces)`, or to
        `(energies, forces, stresses)`. A dict of other results by name may come last.
    executor
        A `concurrent.futures` executor or a Dask `Client`, over which the beads are spread.
    surrogate
        A cheap calculator on which the chain runs between tests by the true energy. With None,
        warm-up learns cheap forces itself, where that pays. False forbids that.
    call_seconds
        Roughly how long one structure takes to calculate. It sets how much work goes into cheap
        forces, and changes no average. The default follows from the calculator's kind and size.

    Returns
    -------
    The beads of the atoms that are not fixed, with shape `(n_beads, n_free_atoms, 3)`.
    """
    if not hasattr(atoms, "get_masses") or not len(atoms):
        raise TypeError(
            f"atoms={_checks.show(atoms)} is not allowed. Give an ase.Atoms with atoms."
        )
    free = free_atoms(atoms)
    warn_of_misreadings(atoms)
    template = atoms.copy()
    start = whole_molecules(atoms, free)
    del template.constraints
    cheap = None
    if surrogate is not None and surrogate is not False:
        # Where it fails, the atoms coast, and the chain is still exact
        cheap = CalculatorPotential(AseCode(template, OneByOne("surrogate", surrogate)), None, 0.0)
    engine = _engine(atoms, calculator, batch, executor)
    seconds = None if call_seconds is None else _checks.positive("call_seconds", call_seconds)
    code = AseCode(template, engine)
    potential = CalculatorPotential(code, cheap, may_fit=surrogate is None, call_seconds=seconds)
    kind = action_named(action)
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (None, temperature, "ase", None)
    path = path_with(Closed, n_beads, thermal, atoms.get_masses()[free], (len(free), 3), None)
    if len(free) < len(atoms):
        path = replace(path, frame=Frame(atoms.get_positions(), free))
    ring = ring_with(kind, path, potential, start[free], "ase")
    ring = economised(name, ring, max_frequency)
    ring = replace(ring, former_start=partial(former_start, template, free))
    q = register(name, at_pressure(ring, pressure, barostat))
    record_constant(q.name + _names.ELEMENTS, atoms.numbers)
    return q


def _engine(atoms: Any, calculator: Any, batch: Any, executor: Any) -> Engine:
    if batch is not None:
        for name, value in (("calculator", calculator), ("executor", executor)):
            if value is not None:
                raise ValueError(f"{name}={_checks.show(value)} has no use with batch=. Drop one.")
        return Batched(batch)
    source = atoms.calc if calculator is None else calculator
    if source is None or type(source).__name__ == "SinglePointCalculator":
        raise ValueError(
            f"atoms.calc={source} cannot calculate forces. Attach a calculator, as in "
            "`atoms.calc = EMT()`, or pass calculator=."
        )
    engine = OneByOne("calculator", source)
    return engine if executor is None else Spread(engine, executor)


def to_ase(
    idata: Any, name: str, atoms: Any, *, chain: int = 0, draws: Any = -1, centroid: bool = False
) -> list[Any]:
    """Copies of `atoms` at the sampled positions: one per bead of each draw, or per centroid.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned.
    name, atoms
        The ring's name, and the `Atoms` that it was made from.
    chain, draws
        A chain's number, and an index, a slice or a list of draws.
    centroid
        True gives one frame for each draw, at the mean of its beads.

    Returns
    -------
    A list of `Atoms`. Each one's `info` holds its chain, draw and bead.
    """
    if name not in idata["posterior"]:
        raise KeyError(f"name={name!r} is not in the trace. Sample with its beads kept.")
    rings = idata["posterior"][name].values
    is_whole = rings.shape[3:] == (len(atoms), 3)
    free = np.arange(len(atoms)) if is_whole else free_atoms(atoms)
    if rings.shape[3:] != (len(free), 3):
        raise ValueError(
            f"atoms has {len(atoms)} atoms, but a bead of {name!r} has shape {rings.shape[3:]}. "
            "Pass the Atoms that the ring was made from."
        )
    chain = _checks.whole("chain", chain, 0)
    constants = getattr(idata, "constant_data", {})
    if not _is_in_order(constants, name, atoms, free):
        raise ValueError(
            f"atoms={atoms.get_chemical_formula('reduce')} has other atoms than {name!r}, or has "
            "them in another order. Pass the Atoms that the ring was made from."
        )
    units = constants.get(name + _names.UNITS_DATA)
    frames = []
    length = 10.0 if units is not None and "nm" in units[units.dims[0]] else 1.0
    for draw in np.atleast_1d(np.arange(rings.shape[1])[draws]):
        cell = PeriodicCell(atoms.cell.array / length)
        if name + _names.PRESSURE_DATA in constants:
            box = (idata["posterior"].get(name + x) for x in (_names.LOG_VOLUME, _names.CELL_SHAPE))
            cell = cell.at(*(x.values[chain, draw] for x in box if x is not None))
        beads = length * cell.carry(rings[chain, draw])
        for bead, positions in enumerate([beads.mean(axis=0)] if centroid else beads):
            frame = atoms.copy()
            frame.positions[free] = positions
            frame.cell = length * cell.edges
            frame.info.update(chain=chain, draw=int(draw), **({} if centroid else {"bead": bead}))
            frames.append(frame)
    return frames


def _is_in_order(constants: Any, name: str, atoms: Any, free: np.ndarray) -> bool:
    """Only `from_ase` records elements. Other rings may have any masses, in any unit."""
    if name + _names.MASS_DATA not in constants:
        return True
    masses = constants[name + _names.MASS_DATA]
    numbers = masses[masses.dims[0]].values
    if len(free) < len(atoms) and not np.array_equal(numbers, free):
        return False
    if name + _names.ELEMENTS in constants:
        elements = constants[name + _names.ELEMENTS].values
        return np.array_equal(
            elements if len(elements) == len(atoms) else elements[numbers], atoms.numbers
        )
    ours, theirs = (x / x.max() for x in (masses.values[:, 0], atoms.get_masses()[free]))
    are_same_atoms = np.allclose(np.sort(ours), np.sort(theirs), rtol=_SAME_MASS)
    return np.allclose(ours, theirs, rtol=_SAME_MASS) or not are_same_atoms
