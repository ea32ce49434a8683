"""A cluster of q-TIP4P/F water molecules, in atomic units. The constants' source is in `water`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

from . import water

# Between neighbouring oxygens at the start.
_SPACING = 5.3


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    """The atoms are O, H, H, O, H, H, and so on. The negative charge sits on each bisector."""
    count = x.type.shape[0] // 3
    molecules = x.reshape((count, 3, 3))
    sites = pt.sum(water.SITE_WEIGHTS[:, :, None] * molecules[:, None], axis=2)
    first, second = np.triu_indices(count, 1)
    gaps = sites[first][:, :, None] - sites[second][:, None]
    coulomb = pt.sum(np.outer(water.CHARGES, water.CHARGES) / pt.sqrt(pt.sum(gaps**2, axis=-1)))
    within = pt.vectorize(water.potential, "(a,b)->()")(molecules).sum()
    return within + coulomb + pimc.pair_potential(water.lennard_jones)(molecules[:, 0])


def ring_of_molecules(n_molecules: int) -> np.ndarray:
    """A polygon in which each molecule gives the next a hydrogen bond."""
    angles = 2 * np.pi * np.arange(n_molecules) / n_molecules
    corners = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    oxygens = corners * _SPACING / (2 * np.sin(np.pi / n_molecules))
    ahead = (np.roll(oxygens, -1, axis=0) - oxygens) / _SPACING
    # A dimer's second molecule turns its hydrogens away from the first.
    ahead[1] = ahead[1] if n_molecules > 2 else [-np.cos(0.9), np.sin(0.9), 0.0]
    upright = np.outer((-1.0) ** np.arange(n_molecules), [0, 0, 1])
    aside = np.cos(water.ANGLE) * ahead + np.sin(water.ANGLE) * upright
    bonds = water.BOND_LENGTH * np.stack([0 * ahead, ahead, aside], axis=1)
    return (oxygens[:, None] + bonds).reshape(-1, 3)


def build(n_beads: int = 64, n_molecules: int = 3, temperature: float = 100.0) -> pm.Model:
    """The ring "q", the energies "K" and "V", and the distance "OO" of the first two oxygens."""
    if n_molecules < 2:
        raise ValueError(f"n_molecules={n_molecules} is no cluster. Use pimc_models.water for one.")
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            potential,
            n_beads=n_beads,
            temperature=temperature,
            units="atomic",
            mass=np.tile(water.MASSES, n_molecules),
            bead_shape=(3 * n_molecules, 3),
            initval=ring_of_molecules(n_molecules),
        )
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
        pimc.Observable("OO", q, lambda x: pt.sqrt(pt.sum((x[3] - x[0]) ** 2)))
    return model
