"""One free q-TIP4P/F water molecule, in atomic units.

The constants are those of Habershon, Markland and Manolopoulos, J. Chem. Phys. 131, 024501 (2009).
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import constants

import pimc_sampler as pimc

BOND_LENGTH = 1.78
ANGLE = float(np.radians(107.4))
MASSES = np.array([15.9994, 1.00794, 1.00794]) * constants.m_u / constants.m_e
# Between molecules: Lennard-Jones on oxygen, and charges on a site near it and on each hydrogen.
EPSILON = 2.95147e-4
SIGMA = 5.96946
CHARGES = 0.5564 * np.array([-2.0, 1.0, 1.0])
# From the atoms O, H, H to those sites.
SITE_WEIGHTS = np.array([[0.73612, 0.13194, 0.13194], [0, 1, 0], [0, 0, 1]])
SHAPE = BOND_LENGTH * np.array([[0, 0, 0], [1, 0, 0], [np.cos(ANGLE), np.sin(ANGLE), 0]])


def lennard_jones(r: pt.TensorVariable) -> pt.TensorVariable:
    sixth = (SIGMA**2 / r**2) ** 3
    return 4 * EPSILON * sixth * (sixth - 1)


def bond_length(x: pt.TensorVariable, hydrogen: int = 1) -> pt.TensorVariable:
    return pt.sqrt(pt.sum((x[hydrogen] - x[0]) ** 2))


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    """The atoms are O, H, H."""
    first = bond_length(x, 1)
    second = bond_length(x, 2)
    angle = pt.arccos(pt.sum((x[1] - x[0]) * (x[2] - x[0])) / (first * second))
    return _stretch(first) + _stretch(second) + 0.07 * (angle - ANGLE) ** 2


def _stretch(r: pt.TensorVariable) -> pt.TensorVariable:
    y = 1.21 * (r - BOND_LENGTH)
    return 0.185 * (y**2 - y**3 + 7 * y**4 / 12)


def build(n_beads: int = 32, temperature: float = 300.0) -> pm.Model:
    """The ring "q", the energies "K" and "V", and the length "r" of one bond."""
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            potential,
            n_beads=n_beads,
            temperature=temperature,
            units="atomic",
            mass=MASSES,
            bead_shape=(3, 3),
            initval=SHAPE,
        )
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
        pimc.Observable("r", q, bond_length)
    return model
