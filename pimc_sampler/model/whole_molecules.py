"""Putting together the molecules that a periodic cell's boundary cuts."""

from typing import Any

import numpy as np

# Atoms are bonded within this factor times the sum of their covalent radii.
_FACTOR = 1.2
# In Å: the margin that Open Babel and Jmol allow instead, which small atoms need.
_MARGIN = 0.45
_NONMETALS = (1, 2, 5, 6, 7, 8, 9, 10, 14, 15, 16, 17, 18, 33, 34, 35, 36, 52, 53, 54)


def whole_molecules(atoms: Any, free: np.ndarray) -> np.ndarray:
    """Positions, with each `free` atom moved to the periodic image that is bonded to its molecule.

    What is bonded to its own image is a crystal, and stays. But it may hold molecules, as a surface
    or a dense liquid does, so it is tried again without its metals, and then with shorter bonds.
    """
    is_free = np.isin(np.arange(len(atoms)), free)
    may_part = is_free & np.isin(atoms.numbers, _NONMETALS)
    return _joined(atoms, is_free, [(_MARGIN, True), (_MARGIN, may_part), (0.0, may_part)])


def former_start(atoms: Any, free: np.ndarray) -> np.ndarray:
    """Where earlier releases put the `free` atoms, which is how their checkpoints know a model."""
    if len(free) < len(atoms):
        return atoms.positions[free]
    return _joined(atoms, np.ones(len(atoms), dtype=bool), [(0.0, True)])


def _joined(atoms: Any, is_free: np.ndarray, tries: list[tuple[float, Any]]) -> np.ndarray:
    """Each try has a margin, and marks the atoms that take part."""
    from ase.data import covalent_radii
    from ase.neighborlist import neighbor_list

    if not atoms.pbc.any():
        return atoms.get_positions()
    radii = covalent_radii[atoms.numbers]
    first, second, distances, shifts = neighbor_list("ijdS", atoms, _FACTOR * radii + _MARGIN / 2)
    images = np.zeros((len(atoms), 3))
    is_open = np.ones(len(atoms), dtype=bool)
    for margin, takes_part in tries:
        sums = radii[first] + radii[second]
        is_in = is_open & takes_part
        bonded = (distances < np.fmax(_FACTOR * sums, sums + margin)) & is_in[first] & is_in[second]
        found, roots = _walk(first[bonded], second[bonded], shifts[bonded], is_free)
        closes = np.any(found[first] + shifts != found[second], axis=1) & bonded
        is_whole = is_in & ~np.isin(roots, roots[first[closes]])
        images[is_whole & is_free] = found[is_whole & is_free]
        is_open = is_open & ~is_whole
    return atoms.positions + images @ atoms.cell.array


def _walk(
    first: np.ndarray, second: np.ndarray, shifts: np.ndarray, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each atom's image, and the atom from which bonds led to it: a fixed one if there is any."""
    images = np.zeros((len(is_free), 3))
    roots = np.full(len(is_free), -1)
    starts = np.searchsorted(first, np.arange(len(is_free) + 1))
    for root in np.argsort(is_free, kind="stable"):
        if roots[root] >= 0:
            continue
        roots[root] = root
        molecule = [root]
        for atom in molecule:
            for bond in range(starts[atom], starts[atom + 1]):
                if roots[other := second[bond]] < 0:
                    roots[other] = root
                    images[other] = images[atom] + shifts[bond]
                    molecule.append(other)
    return images, roots
