"""Checkpoints, budgets, workers, and what is refused or warned of."""

import gc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from distributed import Client
from scipy.special import logsumexp

import pimc_sampler as pimc
from tests.barriers.harness import CALL, assert_near, itself, profile_of, ring
from tests.support import linear_coupling, warnings_of

INTERVAL = (-1.4, 1.4)


def double_well(n_beads=4):
    return ring(lambda x: 8 * (x**2 - 1) ** 2, n_beads, mass=20.0, initval=-1.0)


def complaints(q, f, interval, **options):
    profile, texts = warnings_of(
        pimc.free_energy_profile, q, f, interval=interval, **CALL | options
    )
    return profile, "".join(texts)


@pytest.mark.long
def test_it_resumes_from_a_checkpoint_to_the_same_profile(tmp_path):
    whole = profile_of(double_well(), itself, INTERVAL)
    cut, text = complaints(double_well(), itself, INTERVAL, checkpoint=tmp_path, budget=1e-3)
    assert "the budget has ended" in text and not cut.reached and np.isinf(cut.error).all()
    for cores in (2, 1):
        again = profile_of(double_well(), itself, INTERVAL, checkpoint=tmp_path, cores=cores)
        assert again.mean == pytest.approx(whole.mean, abs=1e-9)
    with pytest.raises(pimc.CheckpointError, match="a profile with another interval"):
        profile_of(double_well(), itself, (-1.0, 1.0), checkpoint=tmp_path)


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_rate_resumes_too_and_is_the_same_on_a_cluster(tmp_path):
    def rate(**options):
        q = ring(lambda x: 8 / pt.cosh(x) ** 2, 4, mass=20.0, initval=-3.0)
        return pimc.reaction_rate(q, itself, interval=(-5, 5), chains=2, **CALL | options).mean

    first = rate(checkpoint=tmp_path / "here")
    assert rate(checkpoint=tmp_path / "here") == pytest.approx(first)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert rate(executor=client, checkpoint=tmp_path / "there") == pytest.approx(first)
        assert rate(executor=client) == pytest.approx(first)


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize("size", [2, 25])
def test_a_slow_motion_across_the_coordinate_is_jumped_or_named(size):
    """The second coordinate flips only near the ends. Its two wells are found by default."""

    def potential(x):
        return 4 * (x[1] ** 2 - 1) ** 2 - 6 * x[0] * x[1] + 3 * x[0] ** 2 + (x[2:] ** 2).sum(0)

    def exact(x):
        y = np.linspace(-2, 2, 401)
        return 3 * x**2 - logsumexp(-4 * (y**2 - 1) ** 2 + 6 * x * y)

    q = ring(potential, bead_shape=(size,), initval=-np.ones(size))
    profile, text = complaints(q, lambda x: x[0], (-1.5, 1.5), error=0.5)
    assert not text
    assert_near(profile.difference(-1.0, 0.0), exact(0.0) - exact(-1.0))


@pytest.mark.long
@pytest.mark.exhaustive
def test_beads_that_seldom_come_to_a_place_are_warned_of():
    q = ring(lambda x: 30 * (x**2 - 1) ** 2, 32, mass=2.0, initval=-1.0)
    profile, _ = complaints(q, itself, (-1.0, 1.0))
    texts = warnings_of(profile.difference, -1.0, 0.0, of="beads")[1]
    assert "rests on a few draws" in "".join(texts)


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_wall_in_the_interval_is_found_before_much_is_spent():
    q = ring(lambda x: x**2, bounds=(-1.0, 1.0))
    with pytest.raises(ValueError, match=r"interval=\(-0.5, 2\) cannot be reached"):
        pimc.free_energy_profile(q, itself, interval=(-0.5, 2.0), **CALL)


@pytest.mark.parametrize(
    "f, options, message",
    [
        (lambda x: pt.sign(x + 5), {}, "f has no slope"),
        (pt.tanh, {"interval": (0, 2)}, "no structure brings f closer to 2 than 1"),
        (lambda x: pt.stack([x, x]), {}, r"f returns shape \(2,\)"),
        (itself, {"interval": (1, -1)}, r"interval=\(1, -1\) is not allowed"),
        (itself, {"period": 1.0}, "f repeats after 1"),
        (itself, {"error": 0}, "error=0"),
    ],
)
def test_bad_input(f, options, message):
    with pytest.raises(ValueError, match=message):
        pimc.free_energy_profile(double_well(), f, **{"interval": INTERVAL} | options)


def test_a_rate_needs_real_dynamics_and_finite_masses():
    with pm.Model():
        q = pimc.MultiLevelRingPolymer("q", linear_coupling, beta=1.0, n_beads=4)
    with pytest.raises(ValueError, match="several levels"):
        pimc.reaction_rate(q, itself, interval=INTERVAL)
    with pytest.raises(ValueError, match="mass=inf never reacts"):
        pimc.kinetic_isotope_effect(double_well(), itself, np.inf, interval=INTERVAL)


@pytest.mark.long
def test_the_report_and_the_plot_show_a_profile_and_a_rate(tmp_path):
    with pm.Model():
        q = pimc.RingPolymer("q", lambda x: 8 / pt.cosh(x) ** 2, beta=1.0, n_beads=1, initval=-3.0)
        pimc.Observable("<b>", q, pt.sqr)
    rate = pimc.reaction_rate(q, itself, interval=(-5, 5), error=0.2, **CALL)
    page = pimc.report({"<i>": rate, "profile": rate.profile}, tmp_path / "r.html").read_text(
        "utf-8"
    )
    assert page.count('alt="Free-energy profile"') == 2 and page.count('alt="Transmission"') == 1
    assert "RPMD is itself an approximation" in page and "Widen the interval" in page
    assert "<h3>&lt;i&gt;" in page and "<td>&lt;b&gt;" in page
    (line,) = pimc.plot_profile(rate, of="beads").axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), rate.profile.above_lowest("beads")[0])
    barrier = rate.profile.difference(-3.0, 0.0, of="beads")
    assert abs(barrier.mean - 8 * np.tanh(3.0) ** 2) < 4 * barrier.error


@pytest.mark.long
def test_a_model_without_a_name_keeps_its_estimators_for_one_profile_after_another():
    with pm.Model():
        q = pimc.RingPolymer("q", lambda x: x**2 / 2, beta=1.0, n_beads=1)
        pimc.Observable("x2", q, pt.sqr)
    gc.collect()
    profiles = [pimc.free_energy_profile(q, itself, interval=(-5, 5), **CALL) for _ in range(2)]
    for average in (profile.average("x2") for profile in profiles):
        assert abs(average.mean - 1.0) < 4 * average.mcse
    with pytest.raises(TypeError, match="is no profile"):
        pimc.plot_profile(q)
