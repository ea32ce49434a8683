"""From ASE's `Atoms` to a ring."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler.bonds import whole_molecules
from pimc_sampler.forces.calculators.engines import AseCode, Batched, Engine, OneByOne, Spread
from pimc_sampler.forces.calculators.potential import CalculatorPotential
from pimc_sampler.model.assembly import action_named, at_pressure, path_with, ring_with
from pimc_sampler.model.frequencies import economised
from pimc_sampler.model.structures import as_filed, free_atoms
from pimc_sampler.ring.dims import Dims
from pimc_sampler.ring.paths import Closed
from pimc_sampler.ring.paths.base import Frame
from pimc_sampler.ring.records import record_constant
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
    call_seconds: float | None = None,
    dims: Dims = None,
) -> pt.TensorVariable:
    """Add a ring with forces from ASE, in eV, Å, amu and kelvin.

    Parameters
    ----------
    name, temperature, n_beads, action, barostat, max_frequency
        As for `RingPolymer`.
    atoms
        Gives the masses, positions, cell and `FixAtoms`. It is left as it is. What ASE has kept of
        its file without acting on it, such as i-PI's units or a column of masses, is applied.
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
    dims
        Names for its axes, as for any PyMC variable. The first is that of the beads.

    Returns
    -------
    The beads of the atoms that are not fixed, with shape `(n_beads, n_free_atoms, 3)`.
    """
    if not hasattr(atoms, "get_masses") or not len(atoms):
        raise TypeError(f"atoms={_checks.show(atoms)} is not allowed. Give a filled ase.Atoms.")
    engine = _engine(atoms, calculator, batch, executor)
    atoms = as_filed(atoms)
    free = free_atoms(atoms)
    template = atoms.copy()
    start = whole_molecules(atoms, free)
    del template.constraints
    cheap = None
    if surrogate is not None and surrogate is not False:
        # Where it fails, the atoms coast, and the chain is still exact
        cheap = CalculatorPotential(AseCode(template, OneByOne("surrogate", surrogate)), None, 0.0)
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
    q = register(name, at_pressure(ring, pressure, barostat), dims)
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
