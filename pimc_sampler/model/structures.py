"""What ASE keeps of a structure's file without acting on it, and what it means for a ring."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from pimc_sampler._checks import show, warn_of

# Constraints that hold an atom along some axes. On all three, that is to fix it.
_BY_AXIS = ("FixCartesian", "FixScaled")
# Files give occupancies to two digits or more.
_FULL = 0.995


def free_atoms(atoms: Any) -> np.ndarray:
    held = {kind: np.zeros((len(atoms), 3), dtype=bool) for kind in ("FixAtoms", *_BY_AXIS)}
    for constraint in atoms.constraints:
        if (kind := type(constraint).__name__) not in held:
            raise ValueError(
                f"atoms has the constraint {kind}, but a ring honours only FixAtoms. Remove it "
                "from `atoms.constraints`."
            )
        held[kind][constraint.index] |= constraint.mask if kind in _BY_AXIS else True
    is_free = ~np.any([axes.all(axis=1) for axes in held.values()], axis=0)
    for kind in _BY_AXIS:
        if len(partly := np.flatnonzero(is_free & held[kind].any(axis=1))):
            raise ValueError(
                f"atoms has the constraint {kind} on only some axes of the atoms {show(partly)}, "
                "but a ring honours only FixAtoms. Fix those atoms along all three, or free them."
            )
    if not is_free.any():
        raise ValueError("atoms has FixAtoms on every atom, so nothing could move. Free some.")
    return np.flatnonzero(is_free)


def warn_of_misreadings(atoms: Any) -> None:
    for find in (_ignored_masses, _partial_sites, _ipi_header):
        warn_of(islice(find(atoms), 1))


def _ignored_masses(atoms: Any) -> Iterator[str]:
    """ASE reads any column of an extxyz file, but takes masses only from one called `masses`."""
    masses = atoms.get_masses()
    for column, values in atoms.arrays.items():
        is_mass = "mass" in column.lower() or column.lower() in ("m", "amu")
        if not is_mass or values.dtype.kind not in "iuf" or values.size != len(masses):
            continue
        if not np.allclose(values.ravel(), masses, rtol=1e-3):
            yield (
                f"atoms has a column {column!r} with {show(values)}, which ASE ignores: it uses "
                f"{show(masses)}. Name the column `masses`, or call "
                f"atoms.set_masses(atoms.arrays[{column!r}])."
            )


def _partial_sites(atoms: Any) -> Iterator[str]:
    """Find partly occupied sites, in a CIF's `info` or a PDB file's column (0 is unknown)."""
    sites = atoms.info.get("occupancy")
    shares = [x for site in sites.values() for x in site.items()] if isinstance(sites, dict) else []
    shares += zip(atoms.symbols, atoms.arrays.get("occupancy", []), strict=False)
    for symbol, share in shares:
        if isinstance(share, float | np.floating) and 0 < share < _FULL:
            yield (
                f"atoms comes from a file in which a site of {symbol} has the occupancy {share:g}, "
                "but ASE has put a whole atom on every site. Choose which sites are filled and by "
                "what, in a larger cell if need be. Then delete 'occupancy' from atoms.info and "
                "atoms.arrays."
            )


def _ipi_header(atoms: Any) -> Iterator[str]:
    """i-PI gives the cell and the units in a comment, whose words ASE takes for keys of `info`."""
    words = " ".join(f"{key} {x if isinstance(x, str) else ''}" for key, x in atoms.info.items())
    words = re.sub(r"[(){}\[\]]", "", words).lower()
    has_cell = re.search(r"\bcell(abcabc|genh|h):", words)
    unit = re.search(r"\b(?:positions|x_centroid)(atomic_unit|angstrom|ase|nanometer)\b", words)
    if not (has_cell or unit):
        return
    faults = []
    if not (unit and unit[1] in ("angstrom", "ase")):
        name = "nm" if unit and unit[1] == "nanometer" else "bohr"
        faults.append(f"has taken the positions for Å, though i-PI takes them for {name}")
    if has_cell and not atoms.cell.rank:
        faults.append("has not read the cell")
    if faults:
        yield (
            f"atoms comes from a file of i-PI's, and ASE {', and '.join(faults)}. Convert to Å, as "
            "in `atoms.positions *= ase.units.Bohr`, and set atoms.cell and atoms.pbc from the "
            "file's second line if the system is periodic. Then call atoms.info.clear()."
        )
