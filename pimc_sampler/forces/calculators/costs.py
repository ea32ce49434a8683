"""How long a calculation is likely to take, from its kind and its size alone.

No clock is read, so that a seed gives the same draws on any machine. The figures were measured on
one core, and need only be right to within a few times.
"""

from typing import Any

from numpy.polynomial.polynomial import polyval

_EMPIRICAL = ("calculators.emt", "calculators.lj", "calculators.morse", "calculators.eam")
# By a word in the name of a calculator's class or module: seconds for a call, for each atom, and
# for each atom squared. The first that fits counts.
_CALCULATORS = (
    (("tblite", "xtb"), (1e-3, 0.0, 2e-5)),
    (("mopac", "dftb"), (5e-2, 0.0, 1e-4)),
    ((*_EMPIRICAL, "lammps"), (4e-4, 1e-4, 0.0)),
    (("gpaw", "cp2k", "psi4", "pyscf", "vasp", "castep", "turbomole", "fileio"), (1.0, 0.0, 0.1)),
    (("socketio", "mace", "chgnet", "nequip", "sevenn", "fairchem", "torchani"), (1e-2, 1e-3, 0.0)),
)
# For each atom, of any other calculator or a `batch` function. That is a small neural network's.
_UNKNOWN = 5e-4
# OpenMM's on a processor. For each particle: in a box, and with induced dipoles.
_IN_A_BOX = 1.5e-5
_POLARISABLE = 3e-4
# In a vacuum and in an implicit solvent, as for calculators.
_IN_A_VACUUM = (4e-5, 1e-6, 2e-9)
_IN_A_SOLVENT = (4e-5, 1e-6, 5e-8)
_GAIN_OF_A_GPU = 50


def unknown_seconds(n_atoms: int) -> float:
    return _UNKNOWN * n_atoms


def ase_seconds(kinds: list[type], n_atoms: int) -> float | None:
    """Estimate the seconds of a call to the slowest of these classes, or None if none is known."""
    found = []
    for kind in kinds:
        names = [f"{x.__module__}.{x.__name__}".lower() for x in kind.__mro__]
        fits = (y for name in names for words, y in _CALCULATORS if any(x in name for x in words))
        if terms := next(fits, None):
            found.append(float(polyval(n_atoms, terms)))
    return max(found, default=None)


def openmm_seconds(system: Any, platform: str) -> float:
    kinds = " ".join(type(force).__name__ for force in system.getForces())
    count = system.getNumParticles()
    if "Python" in kinds or "Torch" in kinds or "Force" in kinds.split():  # the last is a plugin's
        return unknown_seconds(count)
    if "Multipole" in kinds or "Hippo" in kinds:
        seconds = _POLARISABLE * count
    elif system.usesPeriodicBoundaryConditions():
        seconds = _IN_A_BOX * count
    else:
        seconds = float(polyval(count, _IN_A_SOLVENT if "GB" in kinds else _IN_A_VACUUM))
    return seconds if platform in ("CPU", "Reference") else seconds / _GAIN_OF_A_GPU
