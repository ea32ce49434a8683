"""Liquid neon as a Lennard-Jones fluid, in units of ε, σ and the atom's mass.

The state point is that of the path-integral example in the guide to Allen and Tildesley's
programs (Allen-Tildesley/examples, GUIDE.md).
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

TEMPERATURE = 0.701087
DENSITY = 0.787069
HBAR = 0.092
CUTOFF = 2.5


def lennard_jones(r: pt.TensorVariable) -> pt.TensorVariable:
    inverse_sixth = (1 / r**2) ** 3
    return 4 * inverse_sixth * (inverse_sixth - 1)


def box_edge(n_atoms: int) -> float:
    return (n_atoms / DENSITY) ** (1 / 3)


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    """Pairs within the cutoff, and a uniform fluid's share beyond it."""
    edge = box_edge(x.type.shape[0])
    return pimc.pair_potential(lennard_jones, box=edge, cutoff=min(CUTOFF, edge / 2), tail=True)(x)


def lattice(n_cells: int) -> np.ndarray:
    """A face-centred cubic crystal that fills the box."""
    basis = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
    sites = (np.indices((n_cells,) * 3).reshape(3, -1).T[:, None] + basis).reshape(-1, 3)
    return sites * box_edge(len(sites)) / n_cells


def build(n_beads: int = 8, n_cells: int = 3, pressure: float | None = None) -> pm.Model:
    """The ring "q" of 4 n_cells³ atoms, its total energies "E" and "K", and the radius "Rg"."""
    start = lattice(n_cells)
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            potential,
            n_beads=n_beads,
            temperature=TEMPERATURE,
            hbar=HBAR,
            bead_shape=start.shape,
            initval=start,
            pressure=pressure,
        )
        pimc.TotalEnergy("E", q)
        pimc.KineticEnergy("K", q)
        pimc.RadiusOfGyration("Rg", q)
    return model
