"""The units and the cell that i-PI states in the second line of an xyz file.

ASE takes the words of that line for keys of `atoms.info`. So their order is kept, but a number that
comes twice is there only once.
"""

import re
from itertools import takewhile
from typing import Any

import numpy as np
from scipy import constants

# In Å.
_BOHR = constants.value("Bohr radius") / constants.angstrom
_LENGTHS = {"atomic_unit": _BOHR, "angstrom": 1.0, "ase": 1.0, "nanometer": 10.0}
# In degrees: the angles of any cell in use.
_ANGLES = (30.0, 150.0)
# No bond is shorter than this share of its covalent radii. A length in the wrong unit is half.
_SHORTEST_BOND = 0.65
_REMEDY = (
    "Give atoms.positions in Å, as in `atoms.positions *= ase.units.Bohr`, and set atoms.cell and "
    "atoms.pbc from the file's second line if the system is periodic. Then call atoms.info.clear()."
)


def apply_ipi_header(atoms: Any) -> None:
    """Convert `atoms` to Å and give it its cell, if it comes from a file of i-PI's."""
    texts = (f"{key} {x if isinstance(x, str) else ''}" for key, x in atoms.info.items())
    words = re.sub(r"[(){}\[\]]", "", " ".join(texts)).lower()
    cell = re.search(r"\bcell(abcabc|genh|h):(.*)", words)
    unit = re.search(rf"\b(?:positions|x_centroid)({'|'.join(_LENGTHS)})\b", words)
    if not (cell or unit):
        return
    if unit is None:
        raise _ambiguous("states no unit for its positions, which i-PI's input may set")
    factor = _LENGTHS[unit[1]]
    if atoms.cell.rank and factor != 1:
        raise _ambiguous(f"is in {unit[1]}, but has been given a cell, so it may be in Å by now")
    atoms.positions *= factor
    if cell and not atoms.cell.rank:
        cell_unit = re.search(rf"\bcell({'|'.join(_LENGTHS)})\b", words)
        atoms.cell = _cell_from(cell[1], cell[2].split())
        atoms.cell *= _LENGTHS[cell_unit[1] if cell_unit else "atomic_unit"]
        atoms.pbc = True
    if _is_squeezed(atoms):
        raise _ambiguous("would have atoms on top of each other, in the units that it states")


def _cell_from(form: str, words: list[str]) -> np.ndarray:
    """Give the edges as rows, if the distinct numbers among `words` leave no doubt about them."""
    from ase.geometry import cellpar_to_cell

    numbers = [float(x) for x in takewhile(re.compile(r"[-+]?[.\d][-+.\de]*").fullmatch, words)]
    if form != "abcabc":
        if len(numbers) in (2, 4) and numbers[1] == 0:  # a matrix with a diagonal alone
            return np.diag(np.broadcast_to([numbers[0], *numbers[2:]], 3))
        raise _ambiguous(
            "gives its cell as a matrix, of which ASE has dropped the repeated entries"
        )
    readings = []
    for count in (1, 3):
        lengths = numbers[:count]
        angles = numbers[count:]
        if len(angles) in (1, 3) and all(_ANGLES[0] <= x <= _ANGLES[1] for x in angles):
            readings.append([*np.broadcast_to(lengths, 3), *np.broadcast_to(angles, 3)])
    # Of two readings, that with right angles alone is meant.
    readings = [x for x in readings if x[3:] == [90, 90, 90]] or readings
    if len(readings) != 1:
        raise _ambiguous(f"has a cell of which ASE has kept only the distinct numbers {numbers}")
    return cellpar_to_cell(readings[0])


def _is_squeezed(atoms: Any) -> bool:
    from ase.data import covalent_radii
    from ase.neighborlist import neighbor_list

    return bool(len(neighbor_list("i", atoms, _SHORTEST_BOND * covalent_radii[atoms.numbers])))


def _ambiguous(reason: str) -> ValueError:
    return ValueError(f"atoms comes from a file of i-PI's that {reason}. {_REMEDY}")
