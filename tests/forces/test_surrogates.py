"""The model that warm-up fits."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from pimc_sampler.forces.learned.basis import Basis
from pimc_sampler.forces.learned.fit import Sample, _fitted_atoms, fit
from tests.support import finite_difference

KINDS = np.tile([1, 0, 0], 8)
THERMAL = 0.025
NO_CELL = np.zeros((3, 3))


def energy(x):
    """Bent molecules, which repel each other."""
    molecules = x.reshape(-1, 3, 3)
    bonds = molecules[:, 1:] - molecules[:, :1]
    lengths = np.linalg.norm(bonds, axis=2)
    cosines = np.sum(bonds[:, 0] * bonds[:, 1], axis=1) / lengths.prod(axis=1)
    between = np.linalg.norm(x[::3, None] - x[::3], axis=2)[np.triu_indices(8, 1)]
    within = 20 * np.sum((lengths - 1) ** 2) + 2 * np.sum((cosines + 0.25) ** 2)
    return within + np.sum(300 * np.exp(-3 * between))


def rings(count, seed):
    rng = np.random.default_rng(seed)
    corners = 3.0 * np.indices((2, 2, 2)).reshape(3, -1).T
    shape = np.array([[0, 0, 0], [1, 0, 0], [-0.25, 0.968, 0]])
    for _ in range(count):
        turns = np.linalg.qr(rng.normal(size=(8, 3, 3)))[0]
        centroids = (corners[:, None] + rng.normal(0, 0.1, (8, 1, 3)) + shape @ turns).reshape(
            -1, 3
        )
        points = centroids + rng.normal(0, 0.05, (4, 24, 3))
        yield Sample(points, -np.array([finite_difference(energy, x) for x in points]), NO_CELL)


@pytest.fixture(scope="module")
def model():
    return fit(KINDS, list(rings(12, 0)), np.ones(24), THERMAL, 1.0)


def test_it_predicts_the_forces_on_new_rings(model):
    for points, forces, lattice in rings(3, 1):
        missed = model.calculate(points, lattice)[1] - forces
        assert np.linalg.norm(missed) < 0.02 * np.linalg.norm(forces)


@pytest.mark.parametrize("periods", [[0, 0, 0], [1, 1, 0], [0, 1, 0], [1, 1, 1]])
def test_its_forces_are_its_energys_slope_and_follow_the_lattice(model, periods):
    lattice = np.array([[6.0, 0, 0], [1, 6, 0], [0.5, 1, 6]]) * np.array(periods)[:, None]
    points = next(rings(1, 2)).points[:3]
    total, forces = model.calculate(points, lattice)
    slopes = finite_difference(lambda x: model.calculate(x, lattice)[0], points)
    np.testing.assert_allclose(forces, -slopes, atol=1e-4)
    moved = points + np.random.default_rng(0).integers(-2, 3, (24, 3)) @ lattice
    assert model.calculate(moved, lattice)[0] == pytest.approx(total)
    assert (total == pytest.approx(model.calculate(points, NO_CELL)[0])) != any(periods)


def test_it_ties_no_atom_to_its_partners(model):
    points = next(rings(1, 3)).points
    order = np.arange(24)
    order[[1, 5]] = 5, 1
    swapped = model.calculate(points[:, order], NO_CELL)[1]
    np.testing.assert_allclose(swapped, model.calculate(points, NO_CELL)[1][:, order], atol=1e-9)


def test_it_has_no_hole_where_atoms_meet(model):
    start = next(rings(1, 4)).points[0]
    usual = model.calculate(start[None], NO_CELL)[0]
    for moved, target in itertools.permutations([0, 1, 2, 3, 4], 2):
        along = (start[moved] - start[target]) / np.linalg.norm(start[moved] - start[target])
        for distance in (0.05, 0.2, 0.4):
            squeezed = start.copy()
            squeezed[moved] = start[target] + distance * along
            assert model.calculate(squeezed[None], NO_CELL)[0] > usual + 20 * THERMAL


def test_descent_from_its_data_ends_where_the_true_energy_is_low_too(model):
    def energy_and_slope(x):
        total, forces = model.calculate(x.reshape(1, 24, 3), NO_CELL)
        return total, -forces.ravel()

    for points, _, _ in rings(4, 5):
        found = minimize(energy_and_slope, points[0].ravel(), jac=True, method="L-BFGS-B")
        assert energy(found.x.reshape(24, 3)) < energy(points[0]) / 2


def test_a_structure_without_neighbours_has_no_forces(model):
    apart = 20.0 * np.arange(72.0).reshape(1, 24, 3)
    assert not model.calculate(apart, NO_CELL)[1].any()
    assert not Basis(model).gradient(apart[0], NO_CELL).nnz


def test_a_large_system_is_fitted_on_a_ball_of_atoms_with_all_of_a_rare_kind():
    kinds = np.repeat([0, 1, 2], [3000, 3, 1000])
    positions = np.random.default_rng(0).uniform(0, 30, (len(kinds), 3))
    atoms = _fitted_atoms(kinds, (np.arange(len(kinds)) >= 100) * 1.0, positions)
    assert len(atoms) == 700 and np.sum(kinds[atoms] == 1) == 3 and atoms.min() >= 100
    distances = np.linalg.norm(positions - positions[3000], axis=1)
    assert np.sort(distances[atoms])[-3] < np.quantile(distances, 0.2)


def test_terms_that_touch_no_wanted_atom_are_left_out_and_no_others(model):
    points = next(rings(1, 6)).points[0]
    whole, part = (Basis(model, x).gradient(points, NO_CELL) for x in (slice(None), np.arange(2)))
    np.testing.assert_allclose(part[:6].toarray(), whole[:6].toarray(), atol=1e-12)
    assert part.nnz < whole.nnz / 2
