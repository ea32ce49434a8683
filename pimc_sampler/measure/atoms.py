"""From ASE's `Atoms` to a ring, and back."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _checks
from pimc_sampler._warnings import AccuracyWarning
from pimc_sampler.forces.calculator import CalculatorPotential
from pimc_sampler.measure.rings import RingPolymer


def from_ase(
    name: str,
    atoms: Any,
    *,
    temperature: float,
    n_beads: int,
    calculator: Any = None,
    action: str = "trotter",
) -> pt.TensorVariable:
    """A ring, in eV, Å, amu and kelvin, with the masses, positions and cell of `atoms`.

    Forces come from `calculator`, or else from `atoms.calc`. For one that cannot be pickled,
    give a function that makes it. `atoms` itself is left as it is.
    """
    if not hasattr(atoms, "get_masses") or not len(atoms):
        raise TypeError(
            f"atoms={_checks.show(atoms)} is not allowed. Give an ase.Atoms with atoms."
        )
    if atoms.constraints:
        kinds = [type(constraint).__name__ for constraint in atoms.constraints]
        raise ValueError(
            f"atoms has the constraints {kinds}, which a ring does not honour. Remove them with "
            "`del atoms.constraints`. A very large mass makes an atom classical, but not fixed."
        )
    _check_mass_columns(atoms)
    source = atoms.calc if calculator is None else calculator
    if source is None or type(source).__name__ == "SinglePointCalculator":
        raise ValueError(
            f"atoms.calc={source} cannot calculate forces. Attach a calculator, as in "
            "`atoms.calc = EMT()`, or pass calculator=."
        )
    potential: Any
    if hasattr(source, "get_forces") and not isinstance(source, type):
        potential = CalculatorPotential(atoms.copy(), source, None)
    elif callable(source):
        potential = CalculatorPotential(atoms.copy(), None, source)
    else:
        raise TypeError(
            f"calculator={_checks.show(source)} is not allowed. Give an ASE calculator, or a "
            "function that makes one."
        )
    return RingPolymer(
        name,
        potential,
        n_beads=n_beads,
        temperature=temperature,
        units="ase",
        mass=atoms.get_masses(),
        bead_shape=(len(atoms), 3),
        initval=_whole_molecules(atoms),
        action=action,
    )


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


def _whole_molecules(atoms: Any) -> np.ndarray:
    """Positions, with each atom moved to the periodic image that is bonded to its molecule."""
    from ase.neighborlist import natural_cutoffs, neighbor_list

    if not atoms.pbc.any():
        return atoms.get_positions()
    first, second, shifts = neighbor_list("ijS", atoms, natural_cutoffs(atoms, mult=1.2))
    images = np.zeros((len(atoms), 3))
    placed = np.zeros(len(atoms), dtype=bool)
    for root in range(len(atoms)):
        if placed[root]:
            continue
        placed[root], molecule = True, [root]
        for atom in molecule:
            for bond in range(*np.searchsorted(first, [atom, atom + 1])):
                if not placed[second[bond]]:
                    placed[second[bond]] = True
                    images[second[bond]] = images[atom] + shifts[bond]
                    molecule.append(second[bond])
        inside = np.isin(first, molecule)
        if np.any(images[first[inside]] + shifts[inside] != images[second[inside]]):
            images[molecule] = 0  # bonded to its own image: a crystal, not a molecule
    return atoms.positions + images @ atoms.cell.array


def to_ase(
    idata: Any,
    name: str,
    atoms: Any,
    *,
    chain: int = 0,
    draws: Any = -1,
    centroid: bool = False,
) -> list[Any]:
    """Copies of `atoms` at the sampled positions: one per bead of each draw, or per centroid.

    `draws` is an index, a slice or a list. Each frame's `info` holds its chain, draw and bead.
    """
    if name not in idata["posterior"]:
        raise KeyError(f"name={name!r} is not in the trace. Sample with its beads kept.")
    rings = idata["posterior"][name].values
    if rings.shape[3:] != (len(atoms), 3):
        raise ValueError(
            f"atoms has {len(atoms)} atoms, but a bead of {name!r} has shape {rings.shape[3:]}. "
            "Pass the Atoms that the ring was made from."
        )
    chain = _checks.whole("chain", chain, 0)
    frames = []
    for draw in np.atleast_1d(np.arange(rings.shape[1])[draws]):
        beads = rings[chain, draw]
        for bead, positions in enumerate([beads.mean(axis=0)] if centroid else beads):
            frame = atoms.copy()
            frame.positions = positions
            frame.info.update(chain=chain, draw=int(draw), **({} if centroid else {"bead": bead}))
            frames.append(frame)
    return frames
