"""The harmonic reference and the estimators that it maps, on exact draws of oscillators."""

import numpy as np
import pytest
from ase.build import bulk, molecule
from scipy.spatial.transform import Rotation

from pimc_sampler.diagnostics.mapped.molecule import MolecularReference
from pimc_sampler.diagnostics.mapped.rings import NormalRings
from pimc_sampler.diagnostics.mapped.trotter_error import harmonic_errors
from pimc_sampler.sampler.harmonic import HarmonicReference
from pimc_sampler.sampler.normal_modes import Lattice, lattice_of
from pimc_sampler.springs import Springs, from_modes, to_modes


def lattice_for(atoms):
    return lattice_of(atoms.positions, atoms.get_masses(), atoms.cell.array)


def hessian_of(atoms, reach):
    """Springs between all atoms within `reach`."""
    gaps = atoms.get_all_distances(mic=True, vector=True)
    lengths = np.linalg.norm(gaps, axis=-1)
    blocks = (
        ((lengths > 0) & (lengths < reach))[..., None, None] * gaps[..., None] * gaps[..., None, :]
    )
    blocks[np.diag_indices(len(atoms))] = -blocks.sum(axis=1)
    return -blocks.transpose(0, 2, 1, 3).reshape(3 * len(atoms), -1)


def exact_rings(springs, hessian, count, rng):
    """The modes and their forces. A free centroid has a spread of 1."""
    weights = np.sqrt(springs.inertia[0])
    alpha, vectors = np.linalg.eigh(springs.beta_n * hessian / np.outer(weights, weights))
    stiffness = springs.eigenvalues + alpha
    spreads = np.where(stiffness > 1e-9, stiffness, 1.0) ** -0.5
    modes = rng.standard_normal((count, *spreads.shape)) * spreads @ vectors.T / weights
    return modes, -springs.beta_n * modes @ hessian, alpha


@pytest.mark.parametrize(
    ("atoms", "n_cells"),
    [
        (bulk("Ar", a=5.3, cubic=True).repeat(3), 27),
        (bulk("NaCl", "rocksalt", a=5.6).repeat((2, 3, 4)), 24),
        (bulk("Mg").repeat((5, 4, 1)), 20),
        (bulk("Ar", a=5.3, cubic=True).repeat(3)[1:], 1),
    ],
    ids=["cubic", "skewed, of two kinds", "hexagonal", "with a vacancy"],
)
def test_a_warm_and_shuffled_crystal_shows_its_cells(atoms, n_cells):
    atoms = atoms[np.random.default_rng(0).permutation(len(atoms))]
    atoms.rattle(0.1, seed=1)
    lattice = lattice_for(atoms)
    assert lattice.n_cells == n_cells
    assert sorted(lattice.order.ravel()) == list(range(3 * len(atoms)))


@pytest.fixture(scope="module", params=[True, False], ids=["by waves", "as one matrix"])
def salt(request):
    atoms = bulk("NaCl", "rocksalt", a=5.6).repeat((3, 4, 3))
    springs = Springs(6, 2.0, 1.5, np.repeat(atoms.get_masses()[:, None], 3, axis=1))
    hessian = hessian_of(atoms, 4.0)
    modes, forces, alpha = exact_rings(springs, hessian, 200, np.random.default_rng(0))
    centre = np.sqrt(6) * atoms.positions.ravel()
    modes[:, 0] += centre
    lattice = lattice_for(atoms) if request.param else Lattice.single_cell(len(centre))
    reference = HarmonicReference(springs, lattice, np.full(len(centre), 9.0))
    reference.observe(modes, forces, 0)
    reference.fit(modes[:, 0], forces[:, 0], np.zeros(200), is_free=True)
    rings = NormalRings(
        springs, reference.modes, modes, forces, reference.centres, reference.alpha > 0
    )
    return reference, rings, alpha, centre


def test_the_fit_finds_every_phonon_and_the_free_translations(salt):
    reference, rings, alpha, _ = salt
    np.testing.assert_allclose(np.sort(reference.alpha), alpha, atol=1e-9)
    assert np.sum(reference.alpha == 0) == 3 and abs(reference.unexplained) < 1e-9
    normal = reference.modes
    np.testing.assert_allclose(
        normal.moves(normal.coordinates(rings.modes)), rings.modes, atol=1e-9
    )


def test_mapping_leaves_oscillators_no_noise(salt):
    _, rings, alpha, centre = salt
    springs = rings.springs
    offsets = rings.modes - np.outer(np.arange(6) == 0, centre)
    action = -np.sum(offsets * rings.force, axis=(1, 2)) / 2
    shares = alpha[3:] / (springs.eigenvalues + alpha[3:])
    np.testing.assert_allclose(action + rings.controls()[:, :2].sum(axis=1) / 2, shares.sum() / 2)
    virial = -np.sum(offsets[:, 1:] * rings.force[:, 1:], axis=1) / (2 * springs.beta)
    mapped = virial + rings.kinetic_corrections()
    np.testing.assert_allclose(mapped.std(axis=0), 0, atol=1e-9)
    assert mapped[0].sum() == pytest.approx(shares[1:].sum() / (2 * springs.beta))
    tensor = rings.virial_tensor()
    assert np.all(abs(tensor.mean(axis=0)) < 4 * tensor.std(axis=0) / np.sqrt(len(tensor)))


def test_the_centroids_field_has_mean_zero_between_close_wells():
    springs = Springs(1, 1.0, 1.0, np.ones(2))
    rng = np.random.default_rng(0)
    modes, forces, _ = exact_rings(springs, np.array([[2.0, 1.0], [1.0, 3.0]]), 100_000, rng)
    reference = HarmonicReference(springs, Lattice.single_cell(2), np.full(2, np.inf))
    reference.fit(modes[:50, 0], 1.7 * forces[:50, 0], np.zeros(50), is_free=False)
    centres = np.array([[0.6, 0.0], [-0.5, 0.4]])
    values = NormalRings(
        springs, reference.modes, modes, forces, centres, np.ones(2, bool)
    ).controls()[:, 0]
    assert abs(values.mean()) < 4 * values.std() / np.sqrt(len(values))


def test_a_molecules_reference_follows_a_turned_methyl_group():
    ethanol = molecule("CH3CH2OH")
    springs = Springs(8, 40.0, 0.06, np.repeat(ethanol.get_masses()[:, None], 3, axis=1))
    reference = MolecularReference(springs)
    modes, forces, _ = exact_rings(springs, hessian_of(ethanol, 1.6), 20, np.random.default_rng(0))
    modes[:, 0] = np.sqrt(8) * ethanol.positions.ravel()
    for pair in zip(modes, forces, strict=True):
        reference.observe(*pair)
    assert reference.fit() < 1e-6
    ethanol.rotate_dihedral(2, 1, 0, 6, 50, indices=[6, 7, 8])
    ethanol.positions = Rotation.random(random_state=1).apply(ethanol.positions)
    normal = reference.at(np.sqrt(8) * ethanol.positions.reshape(1, -1))
    weighted = normal.weights[:, None] * normal.vectors[0]
    found = weighted * normal.alpha @ weighted.T / springs.beta_n
    np.testing.assert_allclose(found, hessian_of(ethanol, 1.6), atol=1e-3)


@pytest.mark.parametrize("frequency", [0.1, 3.0, 30.0])
def test_the_harmonic_bead_error_is_exact_and_tends_to_its_first_order(frequency):
    def log_z(n_beads, beta):
        turn = (
            n_beads * np.arcsinh(beta * frequency / 2 / n_beads)
            if n_beads
            else beta * frequency / 2
        )
        return -np.log(2 * np.sinh(turn))

    gap = [log_z(8, beta) - log_z(0, beta) for beta in (0.999, 1.0, 1.001)]
    kinetic, heat = harmonic_errors(Springs(8, 1.0, 1.0, np.ones(1)), np.array([frequency**2]))
    assert kinetic[0] == pytest.approx((gap[0] - gap[2]) / 0.004, rel=1e-4)
    assert heat[0] == pytest.approx(np.diff(gap, 2) / 1e-6, rel=1e-3)
    for exact, first_order in harmonic_errors(
        Springs(2048, 1.0, 1.0, np.ones(1)), np.array([frequency**2])
    ):
        assert first_order == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("n_beads", [1, 2, 7, 8])
def test_modes_go_back_to_their_beads(n_beads):
    beads = np.random.default_rng(0).standard_normal((n_beads, 3))
    np.testing.assert_allclose(from_modes(to_modes(beads)), beads)
