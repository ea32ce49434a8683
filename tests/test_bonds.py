import numpy as np
import pytest
from ase.build import bulk, molecule
from scipy.spatial.transform import Rotation

from pimc_sampler import bonds


@pytest.mark.parametrize(("name", "count"), [("H2O", 2), ("NH3", 3), ("C2H6", 7), ("C6H6", 12)])
def test_a_molecule_has_its_bonds_and_no_angles_on_any_axes_and_in_any_unit(name, count):
    positions = molecule(name).positions
    found = bonds.bond_matrix(positions)
    assert found.sum() == 2 * count
    turned = 1.89 * Rotation.random(random_state=1).apply(positions)
    np.testing.assert_array_equal(bonds.bond_matrix(turned), found)


def likeliest_bonds(atoms):
    pairs = bonds.near_pairs(atoms.positions, atoms.cell.array)
    lengths = np.linalg.norm(bonds.separations(atoms.positions, pairs), axis=1)
    return [pairs[x] for x in bonds.possible_bonds(pairs, lengths, len(atoms))]


def test_molecules_are_whole_across_the_faces_of_a_cell():
    water = molecule("H2O", cell=[3.5] * 3, pbc=True).repeat(2)
    offsets = bonds.Molecules(likeliest_bonds(water)[0], water.get_masses()).offsets
    before = offsets(water.positions)
    water.wrap()
    found = bonds.Molecules(likeliest_bonds(water)[0], water.get_masses())
    assert found.count == 8
    np.testing.assert_allclose(found.offsets(water.positions), before, atol=1e-12)
    whole = bonds.whole_molecules(water, np.arange(24)).reshape(8, 3, 3)
    np.testing.assert_allclose(np.linalg.norm(whole[:, 1:] - whole[:, :1], axis=-1), 0.9686, 1e-3)


def test_a_metal_has_no_molecules():
    assert not likeliest_bonds(bulk("Cu", cubic=True).repeat(2))
