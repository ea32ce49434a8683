"""A rate takes in its whole well and every channel, and a profile knows where it must stop."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from scipy.integrate import quad

import pimc_sampler as pimc
from pimc_sampler.units import UNIT_SYSTEMS
from tests.barriers.harness import CALL, assert_near, distance, itself, quietly, ring
from tests.forces.test_calculators import Trap
from tests.support import warnings_of


def first(x):
    return x[0]


def rate_of(q, f, interval, **options):
    return warnings_of(pimc.reaction_rate, q, f, interval=interval, **CALL | options)[0]


def assert_qtst(rate, exact):
    assert abs(rate.qtst - exact) < 4 * rate.qtst_error + 0.03 * exact, (rate.qtst, exact)


@pytest.mark.long
@pytest.mark.parametrize("end", [0.9, pytest.param(1.0, marks=pytest.mark.exhaustive)])
def test_the_reactants_are_their_whole_well(end):
    rate = rate_of(ring(lambda x: 8 * (x**2 - 1) ** 2, initval=-1.0), itself, (-end, end))
    assert_qtst(rate, 4.15e-4)
    # Nothing takes up the energy of a ring that has crossed.
    assert np.isnan(rate.mean) and not rate.reached and "QTST gives" in str(rate)


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize("interval", [(-np.pi, np.pi), (-2.0, 2.0)])
def test_a_well_that_goes_on_around_a_period(interval):
    q = ring(lambda x: 4 * (1 + pt.cos(x)), period=2 * np.pi, initval=-2.5)
    length = quad(lambda x: np.exp(4 * (1 - np.cos(x))), -np.pi, np.pi)[0]
    assert_qtst(rate_of(q, itself, interval), (2 * np.pi) ** -0.5 / length)


@pytest.mark.long
def test_qtst_is_given_when_a_budget_ends_before_the_transmission():
    q = ring(lambda x: 8 * (x**2 - 1) ** 2, initval=-1.0)
    profile = quietly(pimc.free_energy_profile, q, itself, interval=(-1.5, 1.5), error=0.4)
    rate = rate_of(q, itself, (-1.5, 1.5), max_calls=profile.calls + 50)
    assert_qtst(rate, 4.15e-4)
    assert np.isnan(rate.transmission) and not rate.reached


@pytest.mark.long
@pytest.mark.exhaustive
def test_hydrogen_hops_on_a_cold_surface():
    """The surface is like Cu(111). Its centroid's density comes from a Fourier series."""
    period, mass, n_beads = 2.95, 1.008, 32
    units = UNIT_SYSTEMS["ase"]
    beta = 1 / (100 * units.boltzmann)
    x = np.linspace(-3, 3, 300)
    half = np.exp(-beta / n_beads * 0.03 * (1 + np.cos(4 * np.pi * x / period)))
    links = (
        half[:, None]
        * np.exp(-n_beads * mass * (x - x[:, None]) ** 2 / (2 * beta * units.hbar**2))
        * half
    )
    waves = np.arange(120) * 2 * np.pi / 6
    traces = [
        np.trace(np.linalg.matrix_power(links * np.exp(1j * k * x / n_beads), n_beads)).real
        for k in waves
    ]
    places = np.linspace(-period / 2, 0, 200)
    density = 2 * np.cos(np.outer(places, waves)) @ traces - traces[0]
    exact = (
        density[-1] / np.trapezoid(density, places) / np.sqrt(2 * np.pi * beta * mass) / units.time
    )
    settings = {
        "units": "ase",
        "mass": mass,
        "temperature": 100,
        "period": period,
        "n_beads": n_beads,
    }
    with pm.Model():
        q = pimc.RingPolymer(
            "q",
            lambda x: 0.06 * (1 + pt.cos(4 * np.pi * x / period)),
            initval=-period / 4,
            **settings,
        )
    assert_qtst(rate_of(q, itself, (-period / 2, period / 2), surface=0), exact)


def two_channels(z):
    x, y = z[0], z[1]
    second = 4 * (1 + pt.tanh(4 * y)) * pt.exp(-((x - 1) ** 2) / 0.18)
    ridge = 25 * pt.exp(-((x / 2) ** 4) - 8 * y**2)
    return 8 * pt.exp(-(x**2) / 2) + second + ridge + 2 * (y**2 - 1) ** 2


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [6, *(pytest.param(x, marks=pytest.mark.exhaustive) for x in range(4))]
)
def test_both_channels_through_the_surface_count(seed):
    q = ring(two_channels, bead_shape=(2,), initval=[-4.0, -1.0])
    rate = quietly(pimc.reaction_rate, q, first, interval=(-5, 5), surface=0, random_seed=seed)
    assert_near(rate, 1.87e-5, 0.04e-5)


@pytest.mark.long
@pytest.mark.exhaustive
def test_an_intermediate_well_is_waited_for():
    """Whatever leaves the shelf between two equal barriers has had the energy for either."""

    def potential(x):
        return (
            6 * pt.exp(-2 * x**2)
            + 7 * pt.exp(-2 * (x - 4) ** 2)
            + 4 * (pt.tanh(2 * x) - pt.tanh(2 * (x - 4))) / 2
        )

    x = np.linspace(-6, 10, 40001)
    heights = potential(pt.as_tensor(x)).eval()
    length = np.trapezoid(np.exp(-heights[x < 0.1]), x[x < 0.1])
    # A surface beyond the first top would cut orbits that nothing ever frees from the shelf.
    rate = rate_of(ring(potential, initval=-3.0), itself, (-6, 10), surface=0.1)
    assert rate.reached
    assert_near(rate, np.exp(-heights.max()) / np.sqrt(2 * np.pi) / length)


@pytest.mark.long
def test_an_angle_stops_short_of_180_degrees():
    def angle(x):
        return pt.arccos(x[2] / pt.linalg.norm(x))

    q = ring(lambda x: 20 * (pt.linalg.norm(x) - 1) ** 2, bead_shape=(3,), initval=[1.0, 0, 0])
    profile = quietly(pimc.free_energy_profile, q, angle, interval=(1.0, np.pi))
    assert (
        profile.stops_short and 3.0 < profile.points[-1] < np.pi and "stops short" in str(profile)
    )
    assert_near(profile.difference(np.pi / 2, 3.0), -np.log(np.sin(3.0)), 0.01)


@pytest.mark.long
def test_a_folder_knows_a_calculator_that_has_changed_far_from_the_start(tmp_path):
    def profile(depth):
        def change(x, energy):
            step = np.tanh((x[0] - 0.2) / 0.02)
            forces = -5 * x + [depth * (1 - step**2) / 0.02, 0, 0]
            return {"energy": energy - depth * (1 + step), "forces": forces[None]}

        with pm.Model():
            options = {"calculator": Trap(change), "surrogate": False}
            atoms = Atoms("H", [[-0.2, 0, 0]])
            q = pimc.from_ase("q", atoms, temperature=600, n_beads=1, **options)
        call = {"interval": (-0.3, 0.3), "checkpoint": tmp_path}
        return quietly(pimc.free_energy_profile, q, lambda x: x[0, 0], **call)

    np.testing.assert_equal(profile(0.0).mean, profile(0.0).mean)
    with pytest.raises(pimc.CheckpointError, match="another potential"):
        profile(0.05)


def test_a_coordinate_that_is_nan_at_the_start_is_named():
    def switch(x):
        return (1 - (distance(x) / 1.4) ** 6) / (1 - (distance(x) / 1.4) ** 12)

    options = {"bead_shape": (2, 3), "initval": [[0, 0, 0], [1.4, 0, 0]]}
    q = ring(lambda x: (distance(x) - 1.4) ** 2, **options)
    with pytest.raises(ValueError, match="f is nan at the ring's start"):
        pimc.free_energy_profile(q, switch, interval=(0.2, 0.8))
    with q.tag.model, pytest.raises(ValueError, match="f is nan at the ring's start"):
        pimc.Restraint("r", q, switch, at=0.5, stiffness=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 10**6}, "chains=1000000.*4096"),
        ({"interval": (-1e6, 1e6)}, "interval=.*limit"),
        ({"surface": [0, 0.1]}, r"surface=\[0.0, 0.1\]"),
    ],
)
def test_input_past_a_limit_is_refused_at_once(options, message):
    q = ring(lambda x: 8 * (x**2 - 1) ** 2)
    with pytest.raises(ValueError, match=message):
        pimc.reaction_rate(q, itself, **{"interval": (-1.5, 1.5)} | options)
