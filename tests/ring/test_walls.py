"""Walls that are declared, and walls and jumps that are written by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from tests.support import (
    DIVERGENT,
    WALL,
    assert_matches,
    assert_within,
    average,
    complaints,
    expecting,
    refusal,
    sample,
    warnings_of,
)

BOX = {"beta": 1.0, "bounds": (-1, 1)}
LEVELS = (np.pi * np.arange(1, 30)) ** 2 / 8
WEIGHTS = np.exp(-LEVELS) / np.exp(-LEVELS).sum()


def flat(x):
    return 0 * x


def energies(potential, **settings):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, **settings)
        pimc.TotalEnergy("E", q)
        pimc.TotalEnergy("primitive", q, estimator="primitive")
        pimc.Observable("x2", q, lambda x: x**2)
    return model


def test_the_solver_knows_the_box():
    assert pimc.exact_average(flat, "energy", **BOX) == pytest.approx(LEVELS @ WEIGHTS)
    assert pimc.exact_average(flat, lambda x: x**2, **BOX) == pytest.approx(0.1344, abs=1e-4)
    assert pimc.exact_average(flat, "energy", n_beads=32, **BOX) == pytest.approx(1.3234, rel=1e-3)


@pytest.mark.long
def test_the_energy_and_heat_capacity_of_a_short_ring_in_a_box():
    settings = {"n_beads": 4, "bounds": (-1, 1)}
    low, exact, high = (
        pimc.exact_average(flat, "energy", beta=x, **settings) for x in (0.299, 0.3, 0.301)
    )
    idata = sample(energies(flat, beta=0.3, **settings), draws=5000)
    assert_matches(idata, "E", exact)
    assert_within(
        warnings_of(pimc.heat_capacity, idata, "E")[0], 0.09 * (low - high) / 0.002, precision=0.15
    )


@pytest.mark.exhaustive
@pytest.mark.long
def test_the_box_is_within_a_percent_of_its_limit():
    step = pimc.PMMLangevin(model=energies(flat, n_beads=32, **BOX))
    idata = pimc.run(step, draws=15_000, chains=4, cores=1, random_seed=1, keep_beads=False)
    assert_matches(idata, "E", 1.3234)
    assert_matches(idata, "primitive", 1.3234)
    assert_matches(idata, "x2", 0.1344, precision=0.01)
    assert not complaints(idata, "E") and not idata.sample_stats["diverging"].any()
    assert idata.sample_stats["step_size"].min() > 0.05


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_radial_coordinate():
    """Half an oscillator has the odd levels of a whole one."""
    settings = {"beta": 2.0, "bounds": (0, np.inf)}
    half = lambda r: r**2 / 2  # noqa: E731
    limit = pimc.exact_average(half, "energy", interval=(0, 8), **settings)
    assert limit == pytest.approx(1.5 + 2 / np.expm1(4))
    exact = pimc.exact_average(half, "energy", interval=(0, 8), n_beads=16, **settings)
    assert exact == pytest.approx(limit, rel=0.01)
    assert_matches(sample(energies(half, n_beads=16, **settings), draws=5000), "E", exact)


@pytest.mark.long
@expecting(DIVERGENT, WALL)
def test_a_box_written_by_hand_takes_the_primitive_estimator():
    box = lambda x: pt.switch(abs(x) < 1, 0, np.inf)  # noqa: E731
    idata = sample(energies(box, beta=1.0, n_beads=32), draws=10_000)
    assert_matches(idata, "E", 1.0466, precision=0.1)
    divergences, text = complaints(idata, "x2")
    assert "divergent" in divergences and "wall" in text and "bounds=" in text
    assert_matches(idata, "primitive", 1.0466, precision=0.1)
    assert idata.sample_stats["step_size"].min() > 0.05


@pytest.mark.long
@expecting(WALL)
def test_a_jump_takes_the_primitive_estimator():
    model = energies(lambda x: x**2 / 2 + 3 * (abs(x) > 0.5), beta=4.0, n_beads=64)
    idata = sample(model, draws=5000)
    assert_within(average(idata, "E"), 1.44, bias=0.005)
    assert warnings_of(pimc.heat_capacity, idata, "E")[0].method == "primitive estimator"
    assert_within(average(idata, "primitive"), 1.44, bias=0.005)
    assert idata.sample_stats["step_size"].min() > 0.05
    with model:
        other = sample(model, pimc.NormalModeLangevin(step_size=0.1), tune=10, draws=50)
    assert warnings_of(pimc.thermal_average, other, "E")[0].method == "primitive estimator"


@pytest.mark.long
def test_a_switch_without_a_jump_is_quiet():
    potential = lambda x: pt.switch(x > 0, x**2, x**2 / 4)  # noqa: E731
    result = pimc.thermal_average(sample(energies(potential, beta=2.0, n_beads=32)), "E")
    assert (
        result.method != "primitive estimator" and max(result.widenings.values(), default=1) < 1.1
    )


@pytest.mark.long
def test_a_wall_that_no_graph_shows_refuses_the_virial():
    model = energies(lambda x: x**2 / 2 + 1e-3 * pt.sqrt(x), beta=4.0, n_beads=16, initval=1.0)
    assert 'estimator="primitive"' in refusal(sample(model), "E")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": 1.0}, "not a pair"),
        ({"bounds": (1, 1)}, "no room"),
        ({"bounds": ([0, 0], 1)}, "does not fit"),
        ({"bounds": (0, 1), "period": 2.0}, "period"),
        ({"bounds": (0, 1), "initval": 1.0}, "strictly inside"),
        ({"winding": True}, "period=None"),
    ],
)
def test_bad_boundaries(settings, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pimc.RingPolymer("q", flat, beta=1.0, n_beads=4, **settings)
