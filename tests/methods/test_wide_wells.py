"""Wells among many coordinates, whatever their axes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.stats import special_ortho_group

import pimc_sampler as pimc
from pimc_sampler.methods.wells.search import find_wells
from pimc_sampler.ring.surveys import Surveyor
from pimc_sampler.ring.variables import ring_of
from tests.barriers.harness import CALL
from tests.support import assert_within, average

# ⟨x⟩ in one tilted double well, with a mass of 100 and 8 beads.
TILTED = -0.4595
RUN = CALL | {"chains": 2, "tune": 500}
long = pytest.mark.long
exhaustive = [long, pytest.mark.exhaustive]


def double_wells(count, spectators=lambda z: 1.0):
    def potential(z):
        tilted = 60 * (z[:count] ** 2 - 1) ** 2 + z[:count] / 2
        return tilted.sum() + spectators(z) * pt.sum(z[count:] ** 2) / 2

    return potential


def turned(potential, width, count=1, shape=None, **options):
    """A model that starts in the upper well of its first `count` normal coordinates."""
    axes = special_ortho_group.rvs(width, random_state=1)
    shape = shape or (width,)
    options = {"beta": 1.0, "n_beads": 8, "mass": 100.0, "bead_shape": shape} | options
    with pm.Model() as model:
        start = axes[:, :count].sum(axis=1).reshape(shape)
        q = pimc.RingPolymer("q", lambda x: potential(x.ravel() @ axes), initval=start, **options)
        pimc.Observable("x", q, lambda x: (x.ravel() @ axes)[:count].mean())
    return model


def survey_of(model):
    ring = ring_of(model["q"])
    return Surveyor(ring, model, []).ask(find_wells, ring.first_bead)


def sampled(model, **options):
    return average(pimc.run(pimc.PMMLangevin(model=model, **options), **RUN), "x")


@pytest.mark.parametrize(("width", "count"), [(7, 1), (200, 1), (20, 3)])
def test_the_search_finds_every_well(width, count):
    assert len(survey_of(turned(double_wells(count), width, count)).wells) == 2**count


def test_a_well_whose_axes_are_all_as_stiff_is_found():
    assert len(survey_of(turned(double_wells(1, lambda z: 480.0), 60)).wells) == 2


def test_a_thousand_wells_are_ten_barriers():
    gaps = [x.gap for x in survey_of(turned(double_wells(10), 20, 10)).barriers]
    assert np.linalg.matrix_rank(gaps, 0.1) == 10 and len(gaps) < 15


def test_a_cluster_and_a_free_molecule_are_not_searched():
    def cluster(x, trap):
        squares = pt.sum((x[:, None] - x) ** 2, axis=2)
        return 30 * pt.sum((squares - 1) ** 2) + trap * pt.sum(x**2)

    start = np.random.default_rng(0).normal(size=(5, 3))
    for trap in (0.0, 1.0):
        with pm.Model() as model:
            options = {"bead_shape": (5, 3), "initval": start, "mass": 100.0}
            pimc.RingPolymer("q", lambda x, k=trap: cluster(x, k), beta=1.0, n_beads=1, **options)
        assert not survey_of(model).complete


@pytest.mark.parametrize(
    ("width", "count", "shape"),
    [
        pytest.param(7, 1, None, marks=long),
        pytest.param(20, 10, None, marks=long),
        pytest.param(300, 1, None, marks=exhaustive),
        pytest.param(60, 1, (20, 3), marks=exhaustive),
        pytest.param(100, 60, None, marks=exhaustive),
    ],
)
def test_each_well_gets_its_share(width, count, shape):
    result = sampled(turned(double_wells(count), width, count, shape))
    assert_within(result, TILTED)
    assert not result.scope


@long
def test_find_wells_false_keeps_to_one():
    result = sampled(turned(double_wells(1), 7), find_wells=False)
    assert result.mean > 0.99 and result.scope == ("one basin",)


@long
@pytest.mark.exhaustive
def test_wells_of_unlike_shape():
    model = turned(double_wells(1, lambda z: 1 + 0.03 * pt.tanh(4 * z[0])), 40, n_beads=1)
    x = np.linspace(-2, 2, 4001)
    weights = np.exp(-60 * (x**2 - 1) ** 2 - x / 2) * (1 + 0.03 * np.tanh(4 * x)) ** -19.5
    assert_within(sampled(model), x @ weights / weights.sum())


@long
@pytest.mark.exhaustive
def test_a_cold_ring_tunnels_among_many_coordinates():
    def well(x):
        return 2 * (x**2 - 1) ** 2 + 0.02 * x

    settings = {"beta": 12.0, "n_beads": 64, "mass": 4.0}
    model = turned(lambda z: well(z[0]) + 2 * pt.sum(z[1:] ** 2), 12, **settings)
    exact = pimc.exact_average(well, lambda x: x, interval=(-3, 3), **settings)
    assert_within(sampled(model), exact, precision=0.2)


@long
@pytest.mark.exhaustive
def test_barriers_that_no_hop_crosses_are_refused():
    def potential(z):
        stiffness = pt.exp(3 * pt.tanh(4 * z[:6]))
        soft = stiffness[:, None] * z[6:].reshape((6, 2, 4))[:, 0] ** 2
        stiff = z[6:].reshape((6, 2, 4))[:, 1] ** 2 / stiffness[:, None]
        return pt.sum(60 * (z[:6] ** 2 - 1) ** 2) + soft.sum() + stiff.sum()

    with pytest.raises(ValueError, match="very many wells.*replicas"):
        sampled(turned(potential, 54, 6, n_beads=1))
