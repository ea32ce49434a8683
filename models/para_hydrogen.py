"""Liquid para-hydrogen, in atomic units, with each molecule as one particle.

The curve is that of Silvera and Goldman, J. Chem. Phys. 69, 4209 (1978).
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import constants

import pimc_sampler as pimc

from . import neon

MASS = 3674.943
CUTOFF = 15.0
# One bohr³ a molecule, in cm³/mol.
MOLAR_VOLUME = constants.value("Bohr radius") ** 3 * 1e6 * constants.N_A
_VOLUME = 31.0 / MOLAR_VOLUME


def silvera_goldman(r: pt.TensorVariable) -> pt.TensorVariable:
    x = 1 / r
    dispersion = (x * x * x) ** 2 * (12.14 + x * x * (215.2 - 143.1 * x + 4813.9 * x * x))
    damping = pt.exp(-(pt.maximum(8.32 * x - 1, 0.0) ** 2))
    return pt.exp(1.713 - 1.5671 * r - 0.00993 * r**2) - dispersion * damping


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    """In a box that starts at 31 cm³/mol, with a uniform fluid's share beyond the cutoff."""
    edge = np.cbrt(x.type.shape[0] * _VOLUME)
    return pimc.pair_potential(silvera_goldman, box=edge, cutoff=min(CUTOFF, edge / 2), tail=True)(
        x
    )


def build(
    n_beads: int = 16, n_cells: int = 3, temperature: float = 25.0, pressure: float | None = 0.0
) -> pm.Model:
    """The ring "q" of 4 n_cells³ molecules, with "E", "K", "volume", and "g" for g(r)."""
    start = neon.lattice(n_cells) * np.cbrt(_VOLUME * neon.DENSITY)
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            potential,
            n_beads=n_beads,
            temperature=temperature,
            units="atomic",
            mass=MASS,
            bead_shape=start.shape,
            initval=start,
            pressure=pressure,
        )
        pimc.TotalEnergy("E", q)
        pimc.KineticEnergy("K", q)
        pimc.Volume("volume", q)
        pimc.RadialDistribution("g", q)
    return model
