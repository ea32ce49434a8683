"""The kernel model of a molecule."""

import numpy as np
import pytest
from ase.build import molecule

from pimc_sampler.forces.learned import descriptors
from pimc_sampler.forces.learned.descriptors import FREE, HELD, TURNED, Descriptors
from pimc_sampler.forces.learned.gdml import GdmlModel, Settings
from pimc_sampler.forces.learned.gdml_fit import GdmlFit
from tests.support import finite_difference

WATER = molecule("H2O").positions
SWAP = np.array([0, 2, 1])


def energy(x, outside):
    r = np.linalg.norm(x[[0, 0, 1]] - x[[1, 2, 2]], axis=1)
    own = np.array([5, 5, 1]) @ (1 - np.exp(-2 * (r - [0.97, 0.97, 1.53]))) ** 2
    return own + (outside == TURNED) * (x[1, 2] - x[0, 2]) + (outside == HELD) * x[0, 0] ** 2


def data(count, outside, seed=0):
    points = WATER + np.random.default_rng(seed).normal(0, 0.06, (count, 3, 3))
    forces = [-finite_difference(lambda y: energy(y, outside), x) for x in points]
    return points, np.array([energy(x, outside) for x in points]), np.array(forces)


def fitted(outside, n_batches=3, reach=1.0, floor=-1.0):
    points, energies, forces = data(75, outside)
    described = Descriptors(3, outside, descriptors.position_weight(1.0))
    permutations = [np.arange(3), SWAP][: 1 + (outside == FREE)]
    orders = np.array([described.reordered(x) for x in permutations])
    fit = GdmlFit(described, 0.5, orders)
    for part in np.array_split(np.arange(75), n_batches):
        fit.add(points[part], energies[part, None], forces[part, None])
    model = GdmlModel()
    settings = Settings(outside, described.position_weight, 0.5, reach, 3.0, floor, 0.03)
    model.use(settings, described.of(points), fit.weights(0), orders)
    return model


@pytest.mark.parametrize("outside", [FREE, TURNED, HELD])
def test_it_predicts_new_structures_and_sees_what_acts_from_outside(outside):
    points, energies, forces = data(20, outside, seed=1)
    assert descriptors.acting_from_outside(points, forces) == outside
    found = fitted(outside).calculate(points)
    for ours, exact in zip(found, (energies, forces), strict=True):
        assert np.std(ours - exact) < 0.03 * exact.std()


@pytest.mark.parametrize("outside", [FREE, TURNED, HELD])
@pytest.mark.parametrize("limits", [{}, {"reach": 1e-3}, {"floor": 5.0}], ids=str)
def test_its_forces_are_its_energys_slope(outside, limits):
    model = fitted(outside, **limits)
    points = data(2, outside, seed=2)[0]
    slopes = finite_difference(lambda x: model.calculate(x)[0].sum(), points, h=1e-5)
    np.testing.assert_allclose(model.calculate(points)[1], -slopes, rtol=1e-4, atol=1e-4)


def test_batches_fit_as_one_would_and_a_saved_model_is_the_same():
    points = data(5, FREE, seed=3)[0]
    model = fitted(FREE)
    copy = GdmlModel()
    copy.restore(model.save())
    np.testing.assert_array_equal(copy.calculate(points)[1], model.calculate(points)[1])
    at_once = fitted(FREE, n_batches=1).calculate(points[:, SWAP])[0]
    np.testing.assert_allclose(at_once, model.calculate(points)[0], atol=1e-6)


def test_it_has_no_hole_far_from_its_data():
    """Not even if its sum is turned upside down."""
    model = fitted(FREE, reach=0.05, floor=0.0)
    model.use(model.settings, model.places, -model.weights, model.orders)
    rng = np.random.default_rng(0)
    far = WATER + rng.normal(size=(3000, 3, 3)) * rng.uniform(0, 2, (3000, 1, 1))
    assert model.calculate(far)[0].min() > -0.25


@pytest.mark.parametrize(("name", "count"), [("H2O", 2), ("CH3OH", 6), ("CH3CH2OH", 6), ("HCN", 1)])
def test_like_atoms_trade_places_as_a_molecule_can_make_them(name, count):
    atoms = molecule(name)
    arguments = atoms.positions, atoms.numbers, 1.0
    assert len(descriptors.permutations_of(*arguments, lambda _: True)) == count
    assert len(descriptors.permutations_of(*arguments, lambda _: False)) == 1
