"""Liquid q-TIP4P/F water, in atomic units. The constants' source is in `water`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import constants
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import pimc_sampler as pimc

from . import water

ANGSTROM = constants.angstrom / constants.value("Bohr radius")
BAR = constants.bar / constants.value("Hartree energy") * constants.value("Bohr radius") ** 3
# In g/cm³: that of the starting box, and that of one molecule in a cubic bohr.
DENSITY = 0.997
ONE_A_BOHR3 = float(water.MASSES.sum()) * constants.m_e / constants.value("Bohr radius") ** 3 / 1e3
# That of the Lennard-Jones term, unless the box is too small for it.
CUTOFF = 9 * ANGSTROM
_SWEEPS = 4
_TURNS = 48
_NEIGHBOURS = 14


def box_edge(n_molecules: int) -> float:
    return (n_molecules * ONE_A_BOHR3 / DENSITY) ** (1 / 3)


def potential(x: pt.TensorVariable, tail: bool = False) -> pt.TensorVariable:
    """The atoms are O, H, H, O, H, H, and so on. `tail` is as for `pair_potential`."""
    count = x.type.shape[0] // 3
    edge = box_edge(count)
    oxygens = x[0::3]
    molecules = x.reshape((count, 3, 3))
    participation_ratio = sum(weight * x[k::3] for k, weight in enumerate(water.SITE_WEIGHTS[0]))
    coulomb = pimc.ewald(
        np.repeat(water.CHARGES, count),
        box=edge,
        units="atomic",
        molecules=np.tile(np.arange(count), 3).tolist(),
    )
    cutoff = min(CUTOFF, edge / 2.01)
    repulsion = pimc.pair_potential(water.lennard_jones, box=edge, cutoff=cutoff, tail=tail)
    within = pt.vectorize(water.potential, "(a,b)->()")(molecules).sum()
    return (
        within
        + repulsion(oxygens)
        + coulomb(pt.concatenate([participation_ratio, x[1::3], x[2::3]]))
    )


def bond_length(x: pt.TensorVariable) -> pt.TensorVariable:
    """The mean of all O-H bonds."""
    return sum(pt.sqrt(pt.sum((x[k::3] - x[0::3]) ** 2, axis=1)).mean() for k in (1, 2)) / 2


def structure(n_molecules: int) -> np.ndarray:
    """Molecules on a cubic lattice, each turned to where its neighbours' charges hold it best."""
    edge = box_edge(n_molecules)
    rng = np.random.default_rng(0)
    oxygens = edge * _lattice(n_molecules, rng)
    near = KDTree(oxygens, boxsize=edge).query(oxygens, min(_NEIGHBOURS + 1, n_molecules))[1][:, 1:]
    shapes = water.SHAPE @ Rotation.from_quat(rng.normal(size=(n_molecules, 4))).as_matrix()
    for index in np.tile(np.arange(n_molecules), _SWEEPS):
        turns = Rotation.from_quat(rng.normal(size=(_TURNS, 4))).as_matrix()
        trials = np.concatenate([shapes[index : index + 1], water.SHAPE @ turns])
        gaps = (oxygens[near[index]] - oxygens[index] + edge / 2) % edge - edge / 2
        others = (gaps[:, None] + water.SITE_WEIGHTS @ shapes[near[index]]).reshape(-1, 3)
        distances = np.linalg.norm((water.SITE_WEIGHTS @ trials)[:, :, None] - others, axis=-1)
        energies = water.CHARGES @ (1 / distances) @ np.resize(water.CHARGES, len(others))
        shapes[index] = trials[np.argmin(energies)]
    return (oxygens[:, None] + shapes).reshape(-1, 3)


def _lattice(count: int, rng: np.random.Generator) -> np.ndarray:
    """In a unit cube: the simple, body-centred or face-centred one with the fewest vacancies."""
    lattices = []
    for basis in ([], [[1, 1, 1]], [[0, 1, 1], [1, 0, 1], [1, 1, 0]]):
        sites = np.array([[0, 0, 0], *basis]) / 2
        side = int(np.ceil((count / len(sites)) ** (1 / 3) - 1e-9))
        lattices.append((np.indices((side,) * 3).reshape(3, -1, 1).T + sites[:, None]) / side)
    return rng.permutation(min(lattices, key=np.size).reshape(-1, 3))[:count]


def build(
    n_beads: int = 32,
    n_molecules: int = 216,
    temperature: float = 298,
    pressure: float | None = None,
    *,
    tail: bool = False,
) -> pm.Model:
    """The ring "q", the energies "K" and "V", the O-H length "r", and the "volume".

    `pressure` is in atomic units, as `BAR` is. `tail` adds the attraction beyond the cutoff.
    """
    if n_molecules != int(n_molecules) or n_molecules < 2:
        raise ValueError(f"n_molecules={n_molecules} is no liquid. Give a whole number above 1.")
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: potential(x, tail),
            n_beads=n_beads,
            temperature=temperature,
            units="atomic",
            mass=np.tile(water.MASSES, int(n_molecules)),
            bead_shape=(3 * n_molecules, 3),
            initval=structure(int(n_molecules)),
            pressure=pressure,
        )
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
        pimc.Observable("r", q, bond_length)
        pimc.Volume("volume", q)
    return model
