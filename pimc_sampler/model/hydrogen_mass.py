"""Mass that OpenMM's `hydrogenMass=` has moved from heavy atoms to their hydrogens.

A hydrogen's own mass tells nothing, since it may be an isotope's or an effective one. Its neighbour
shows what it has given up.
"""

import numpy as np
from scipy.spatial import KDTree

# In amu: hydrogen, which force fields round by less than the margin, and the most that it is given.
_HYDROGEN = 1.00795
_MARGIN = 0.02
_HEAVIEST = 6.5
# The atoms that mass is taken from, and the other isotopes of C, N and O.
_TRUE_MASSES = np.array([10.811, 12.0108, 14.0067, 15.9994, 18.9984, 28.0855, 30.9738, 32.0655])
_RARE_ISOTOPES = np.array([12.0, 13.0034, 14.0032, 15.0001, 16.9991, 17.9992])
_DONORS = np.concatenate([_TRUE_MASSES.round(x) for x in (2, 3, 4)] + [[32.06]])
_EXACT = 0.002
# In nm: no bond to a hydrogen is longer.
_LONGEST_BOND = 0.16


def require_true_masses(masses: np.ndarray, positions: np.ndarray) -> None:
    """Raise if an atom lacks just the mass that the hydrogens beside it have gained."""
    pairs = KDTree(positions).query_pairs(_LONGEST_BOND, output_type="ndarray")
    donor, hydrogen = np.concatenate([pairs, pairs[:, ::-1]]).T
    is_odd = (masses > 0) & (masses < _HEAVIEST) & (abs(masses - _HYDROGEN) > _MARGIN)
    gains = np.bincount(donor, (is_odd * (masses - _HYDROGEN))[hydrogen], len(masses))
    restored = abs((masses + gains)[:, None] - _DONORS).min(axis=1)
    own = abs(masses[:, None] - np.append(_DONORS, _RARE_ISOTOPES)).min(axis=1)
    if len(found := np.flatnonzero((restored < _EXACT) & (own > restored + _EXACT / 4))):
        atom = found[0]
        raise ValueError(
            f"system has an atom with a mass of {masses[atom]:.5g} amu, whose hydrogens have "
            f"gained the {gains[atom]:.4g} that it lacks. Quantum averages depend on the masses, "
            "unlike classical ones. Make the system without hydrogenMass, or set true masses with "
            "setParticleMass."
        )
