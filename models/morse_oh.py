"""The O-H stretch on a Morse curve, in atomic units. Energies count from the well's bottom.

The curve has the OH radical's ωe = 3738/cm, ωexe = 84.9/cm and re = 0.9697 Å, as tabulated by
Huber and Herzberg, Constants of Diatomic Molecules (1979).
"""

import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

DEPTH = 0.187485113
STEEPNESS = 1.156269643
BOND_LENGTH = 1.8323926
# Reduced masses.
MASS_OH = 1728.2567
MASS_OD = 3260.9


def potential(r: pt.TensorVariable) -> pt.TensorVariable:
    return DEPTH * (1 - pt.exp(-STEEPNESS * (r - BOND_LENGTH))) ** 2


def build(
    n_beads: int = 256, temperature: float = 300.0, mass: float = MASS_OH, action: str = "trotter"
) -> pm.Model:
    """The ring "q", the energies "E" and "K", and the bond length "r"."""
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            potential,
            n_beads=n_beads,
            temperature=temperature,
            units="atomic",
            mass=mass,
            initval=BOND_LENGTH,
            action=action,
        )
        pimc.TotalEnergy("E", q)
        pimc.KineticEnergy("K", q)
        pimc.Observable("r", q, lambda r: r)
    return model
