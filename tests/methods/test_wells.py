"""Wells that the dynamics alone would never find."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.methods.wells.search import find_wells
from pimc_sampler.ring.surveys import Surveyor
from pimc_sampler.ring.variables import ring_of
from tests.runs.harness import CALL, assert_same_draws
from tests.support import assert_matches, assert_within, average, complaints, sample

MULLER_BROWN = [
    (-200, -1, 0, -10, 1, 0),
    (-100, -1, 0, -10, 0, 0.5),
    (-170, -6.5, 11, -6.5, -0.5, 1.5),
    (15, 0.7, 0.6, 0.7, -1, 1),
]


def muller_brown(r):
    x = r[0]
    y = r[1]
    return 0.004737803 * sum(
        h * pt.exp(a * (x - u) ** 2 + b * (x - u) * (y - v) + c * (y - v) ** 2)
        for h, a, b, c, u, v in MULLER_BROWN
    )


def page(idata, tmp_path):
    return pimc.report(idata, tmp_path / "report.html").read_text("utf-8")


@pytest.mark.long
@pytest.mark.exhaustive
def test_muller_brown(tmp_path):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            muller_brown,
            temperature=1000,
            units="atomic",
            mass=1837,
            n_beads=128,
            bead_shape=(2,),
        )
        pimc.TotalEnergy("E", q)
    idata = sample(model, chains=2)
    result = average(idata, "E")
    assert abs(result.mean - result.bead_error + 0.6291) < 4 * result.mcse + 1e-4 < 1e-3
    text = page(idata, tmp_path)
    assert "(-0.558" in text and "never visited" in text and "region visited" not in text


def unlike_wells(x, centre=0.0, unit=1.0):
    """A wide one and a narrow, lower one, with about 40 kT between them."""
    y = (x - centre) / unit
    return -pt.logaddexp(-((y + 8) ** 2) / 2, 2.5 - 8 * (y - 3.5) ** 2)


@pytest.fixture(scope="module")
def narrow_share():
    return pimc.exact_average(
        unlike_wells, lambda x: pt.sigmoid(5 * (x - 1)), beta=1, n_beads=16, interval=(-15, 7)
    )


def two_wells(centre=0.0, unit=1.0):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: unlike_wells(x, centre, unit),
            beta=1,
            n_beads=16,
            mass=unit**-2,
            initval=centre - 8 * unit,
        )
        pimc.Observable("narrow", q, lambda x: pt.sigmoid(5 * ((x - centre) / unit - 1)))
    return model


@pytest.mark.parametrize(
    ("centre", "unit"),
    [
        (0, 1),
        *(pytest.param(*x, marks=pytest.mark.long) for x in [(3e4, 1), (1e-7, 1e-9), (0, 1e5)]),
    ],
)
def test_unlike_wells_anywhere_and_in_any_units(centre, unit, narrow_share):
    idata = sample(two_wells(float(centre), float(unit)))
    assert_matches(idata, "narrow", narrow_share)
    assert not complaints(idata, "narrow")


@pytest.mark.long
def test_a_basin_can_be_kept(tmp_path):
    model = two_wells()
    kept = sample(model, pimc.PMMLangevin(find_wells=False, model=model))
    for idata in (kept, sample(model, tune=0)):
        assert idata.posterior["narrow"].max() < 1e-3
    assert "speaks only for the region visited" in page(kept, tmp_path)


@pytest.mark.long
def test_wells_follow_the_data():
    with pm.Model() as model:
        drop = pm.Data("drop", -np.inf)
        potential = lambda x: -pt.logaddexp(-(x**2) / 2, drop - (x - 30) ** 2 / 2)  # noqa: E731
        pimc.Observable("x", pimc.RingPolymer("q", potential, beta=1, n_beads=4), lambda x: x)
        step = pimc.PMMLangevin()
        pm.set_data({"drop": np.log(2)})
    assert_matches(sample(model, step), "x", 20.0)


@pytest.mark.long
def test_wells_on_a_period():
    settings = {"beta": 1.0, "n_beads": 16, "period": 2 * np.pi, "mass": 20.0}
    potential = lambda x: 15 * pt.cos(3 * x) + pt.sin(x)  # noqa: E731
    with pm.Model() as model:
        pimc.Observable("A", pimc.RingPolymer("q", potential, **settings), pt.sin)
    assert_matches(
        sample(model, draws=2000), "A", pimc.exact_average(potential, pt.sin, **settings)
    )


@pytest.mark.long
def test_wells_of_different_levels():
    potential = lambda x: [[(x + 9) ** 2 / 2, 0.3], [0.3, 2 * (x - 5) ** 2 - 0.5]]  # noqa: E731
    settings = {"beta": 1.0, "n_beads": 8}
    with pm.Model() as model:
        pimc.Populations("P", pimc.MultiLevelRingPolymer("q", potential, **settings))
    first = pimc.exact_average(potential, lambda x: [[1, 0], [0, 0]], interval=(-16, 9), **settings)
    assert_matches(sample(model), "P", [first, 1 - first])


@pytest.mark.long
def test_six_coordinates():
    """Two oscillators, whose weights are known for any N."""
    far = np.array([9.0, -7, 5, 8, -6, 4])
    stiffness = np.array([1.0, 2, 4, 0.5, 1, 3])

    def potential(x):
        return -pt.logaddexp(-pt.sum(x**2) / 2, 1 - pt.sum(stiffness * (x - far) ** 2) / 2)

    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, beta=1, n_beads=8, bead_shape=(6,))
        pimc.Observable("far", q, lambda x: x[0] > 5)
    squares = (16 * np.sin(np.pi * np.arange(8) / 8))[:, None] ** 2
    odds = np.e * np.sqrt(np.prod((squares + 1) / (squares + stiffness)))
    assert_matches(sample(model), "far", odds / (1 + odds))


@pytest.mark.long
def test_a_hole_and_a_plateau_are_no_wells():
    """A bond that breaks 30 kT up on one side, and collapses behind a barrier on the other."""
    bond = lambda r: 30 * (1 - pt.exp(2 - r)) ** 2  # noqa: E731
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", lambda r: bond(r) - 1e-3 / r**6, beta=1, n_beads=16, mass=10, initval=2.0
        )
        pimc.Observable("r", q, lambda r: r)
    idata = sample(model)
    exact = pimc.exact_average(
        lambda r: bond(r) - 1e-3 / r**6, lambda r: r, beta=1, n_beads=16, mass=10, interval=(1, 3.6)
    )
    assert_matches(idata, "r", exact)
    assert not complaints(idata, "r")


@pytest.mark.long
def test_a_well_too_rare_to_visit_widens_the_error():
    potential = lambda x: -pt.logaddexp(-(x**2) / 2, -11 - (x - 1000) ** 2 / 2)  # noqa: E731
    with pm.Model() as model:
        pimc.Observable("x2", pimc.RingPolymer("q", potential, beta=1, n_beads=4), lambda x: x**2)
    exact = harmonic.exact(1.0, 4) + 1e6 / (1 + np.exp(11))
    assert_within(average(sample(model), "x2"), exact, precision=4)


def test_jumps_resume_bit_for_bit(tmp_path):
    step = pimc.PMMLangevin(model=two_wells())
    pimc.run(step, draws=50, checkpoint=tmp_path, **CALL)
    resumed = pimc.run(step, draws=120, checkpoint=tmp_path, **CALL | {"cores": 2})
    assert_same_draws(resumed, pimc.run(step, draws=120, **CALL))
    assert np.ptp(resumed.posterior["narrow"].values[:, 50:]) > 0.9


@pytest.mark.long
@pytest.mark.parametrize(("second", "out_of_reach"), [(-np.inf, False), (0.5, True)])
def test_a_free_molecule_has_no_wells_but_may_have_two_structures(second, out_of_reach):
    def potential(x):
        r = pt.sqrt(pt.sum((x[1] - x[0]) ** 2))
        return -pt.logaddexp(-50 * (r - 2) ** 2, second - 50 * (r - 4) ** 2)

    with pm.Model() as model:
        ring = ring_of(pimc.RingPolymer("q", potential, beta=1, n_beads=4, bead_shape=(2, 3)))
    survey = Surveyor(ring, model, []).ask(find_wells, np.array([0, 0, 0, 0, 0, 2.0]))
    assert survey == ([], False, False, out_of_reach, (), ())
