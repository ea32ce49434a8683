"""From ASE's `Atoms` to a ring, and back."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler._checks import AccuracyWarning
from pimc_sampler.forces.calculators.engines import AseCode, Batched, Engine, OneByOne, Spread
from pimc_sampler.forces.calculators.potential import CalculatorPotential
from pimc_sampler.model.assembly import action_named, at_pressure, path_with, ring_with
from pimc_sampler.model.frequencies import economised
from pimc_sampler.model.whole_molecules import former_start, whole_molecules
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.paths import Closed
from pimc_sampler.ring.paths.base import Frame
from pimc_sampler.ring.registration import register
from pimc_sampler.springs import MAX_BEADS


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
        `(energies, forces, stresses)`.
    executor
        A `concurrent.futures` executor or a Dask `Client`, over which the beads are spread.
    surrogate
        A cheap calculator whose forces drive the trajectories. The true energy judges them. With
        None, warm-up fits cheap forces itself for more than 12 atoms. False forbids that.

    Returns
    -------
    The beads of the atoms that are not fixed, with shape `(n_beads, n_free_atoms, 3)`.
    """
    if not hasattr(atoms, "get_masses") or not len(atoms):
        raise TypeError(
            f"atoms={_checks.show(atoms)} is not allowed. Give an ase.Atoms with atoms."
        )
    free = _free_atoms(atoms)
    _check_mass_columns(atoms)
    template = atoms.copy()
    start = whole_molecules(atoms, free)
    del template.constraints
    cheap = None
    if surrogate is not None and surrogate is not False:
        # Where it fails, the atoms coast, and the chain is still exact
        cheap = CalculatorPotential(AseCode(template, OneByOne("surrogate", surrogate)), None, 0.0)
    engine = _engine(atoms, calculator, batch, executor)
    potential = CalculatorPotential(AseCode(template, engine), cheap, may_fit=surrogate is None)
    kind = action_named(action)
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (None, temperature, "ase", None)
    path = path_with(Closed, n_beads, thermal, atoms.get_masses()[free], (len(free), 3), None)
    if len(free) < len(atoms):
        path = replace(path, frame=Frame(atoms.get_positions(), free))
    ring = ring_with(kind, path, potential, start[free], "ase")
    ring = economised(name, ring, max_frequency)
    ring = replace(ring, former_start=partial(former_start, template, free))
    return register(name, at_pressure(ring, pressure, barostat))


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


def _free_atoms(atoms: Any) -> np.ndarray:
    is_free = np.ones(len(atoms), dtype=bool)
    for constraint in atoms.constraints:
        if type(constraint).__name__ != "FixAtoms":
            raise ValueError(
                f"atoms has the constraint {type(constraint).__name__}, but a ring honours only "
                "FixAtoms. Remove it from `atoms.constraints`."
            )
        is_free[constraint.index] = False
    if not is_free.any():
        raise ValueError("atoms has FixAtoms on every atom, so nothing could move. Free some.")
    return np.flatnonzero(is_free)


def _check_mass_columns(atoms: Any) -> None:
    """ASE reads any column of an extxyz file, but takes masses only from one called `masses`."""
    masses = atoms.get_masses()
    for column, values in atoms.arrays.items():
        is_mass = "mass" in column.lower() or column.lower() in ("m", "amu")
        if not is_mass or values.dtype.kind not in "iuf" or values.size != len(masses):
            continue
        if not np.allclose(values.ravel(), masses, rtol=1e-3):
            warnings.warn(
                f"atoms has a column {column!r} with {_checks.show(values)}, which ASE ignores: it "
                f"uses {_checks.show(masses)}. Name the column `masses`, or call "
                f"atoms.set_masses(atoms.arrays[{column!r}]).",
                AccuracyWarning,
                stacklevel=3,
            )
            return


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
    free = np.arange(len(atoms)) if is_whole else _free_atoms(atoms)
    if rings.shape[3:] != (len(free), 3):
        raise ValueError(
            f"atoms has {len(atoms)} atoms, but a bead of {name!r} has shape {rings.shape[3:]}. "
            "Pass the Atoms that the ring was made from."
        )
    chain = _checks.whole("chain", chain, 0)
    constants = getattr(idata, "constant_data", {})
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
