"""What ASE keeps of a structure's file without acting on it, and what it means for a ring."""

import re
from typing import Any

import numpy as np

from pimc_sampler._checks import show
from pimc_sampler.model.ipi_header import apply_ipi_header

# Constraints that hold an atom along some axes. On all three, that is to fix it.
_BY_AXIS = ("FixCartesian", "FixScaled")
# Files give occupancies to two digits or more.
_FULL = 0.995
# The names that can mean nothing but masses. "m" may be a magnetic moment.
_MASS_COLUMNS = ("mass", "masses", "amu", "atomic_mass", "atomic_masses")
# An isotope's mass over its element's lies between those of muonium and muonic helium.
_ISOTOPE_RATIOS = (0.1, 4.2)
# Tables of the elements' masses agree within this share.
_SAME_MASS = 1e-3
# In amu.
_DEUTERIUM = 2.01410178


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


def as_filed(atoms: Any) -> Any:
    """Copy `atoms`, with the units, the cell and the masses that its file states and ASE skips."""
    _require_full_sites(atoms)
    copy = atoms.copy()
    apply_ipi_header(copy)
    _apply_mass_column(copy)
    if "atomtypes" in copy.arrays:
        _apply_pdb_conventions(copy)
    return copy


def _apply_mass_column(atoms: Any) -> None:
    """ASE reads any column of an extxyz file, but takes masses only from one called `masses`."""
    for column, values in list(atoms.arrays.items()):
        is_named = column.lower() in _MASS_COLUMNS
        may_be_masses = is_named or "mass" in column.lower() or column.lower() == "m"
        if not may_be_masses or values.dtype.kind not in "iuf" or values.size != len(atoms):
            continue
        ratios = values.ravel() / atoms.get_masses()
        are_isotopes = np.all((_ISOTOPE_RATIOS[0] < ratios) & (ratios < _ISOTOPE_RATIOS[1]))
        if np.allclose(ratios, 1.0, rtol=_SAME_MASS) or not (is_named or are_isotopes):
            continue
        if not (is_named and are_isotopes) or atoms.has("masses"):
            raise ValueError(
                f"atoms has a column {column!r} with {show(values)}, which may be masses, but ASE "
                f"uses {show(atoms.get_masses())} amu. Call atoms.set_masses with the true ones, "
                f"and then `del atoms.arrays[{column!r}]`."
            )
        atoms.set_masses(values.ravel())


def _apply_pdb_conventions(atoms: Any) -> None:
    """A PDB file marks deuterium by an atom's name, and the lack of a cell by a cube of 1 Å."""
    if np.allclose(atoms.cell.array, np.eye(3)) or not atoms.cell.rank:
        atoms.cell = np.zeros(3)
        atoms.pbc = False
    is_heavy = np.array([bool(re.match(r"\d?D", str(x))) for x in atoms.arrays["atomtypes"]])
    is_heavy |= np.isin(atoms.arrays.get("residuenames", ""), ("DOD", "D2O"))
    if not atoms.has("masses"):
        atoms.set_masses(np.where(is_heavy & (atoms.numbers == 1), _DEUTERIUM, atoms.get_masses()))


def _require_full_sites(atoms: Any) -> None:
    """Refuse partly occupied sites, in a CIF's `info` or a PDB file's column (0 is unknown)."""
    sites = atoms.info.get("occupancy")
    shares = [x for site in sites.values() for x in site.items()] if isinstance(sites, dict) else []
    shares += zip(atoms.symbols, atoms.arrays.get("occupancy", []), strict=False)
    for symbol, share in shares:
        if isinstance(share, float | np.floating) and 0 < share < _FULL:
            raise ValueError(
                f"atoms comes from a file in which a site of {symbol} has the occupancy {share:g}, "
                "but ASE has put a whole atom on every site. Choose which sites are filled and by "
                "what, in a larger cell if need be. Then delete 'occupancy' from atoms.info and "
                "atoms.arrays."
            )
