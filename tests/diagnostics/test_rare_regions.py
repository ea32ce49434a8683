"""Rays are exact, and see the shelves and tails that draws miss."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from examples.benchmarks import sweep
from pimc_models import harmonic, neon, paper_1d
from pimc_sampler.analysis.estimates import standard_error
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.rare_regions.line_averages import line_averages_of
from tests.diagnostics.test_control_variates import assert_plain, ring
from tests.diagnostics.test_thin_features import runs_of
from tests.support import PAPER_1D, average, sample


def shelf(x):
    return x**2 / 10 - 9 * pt.exp(-(x**2))


def test_a_shelf_is_right_and_its_plain_mean_is_honest():
    for idata in runs_of(ring(shelf, pt.square, beta=1.0, n_beads=4), None, 8):
        default, plain = (average(idata, "A", control_variates=x) for x in (True, False))
        assert plain.mean == pytest.approx(idata.posterior["A"].values.mean())
        assert default.mcse <= plain.mcse
        for result in (default, plain):
            assert abs(result.mean - 0.15086) < 4 * result.mcse


def trapped_dimer(x):
    return neon.lennard_jones(pt.sqrt(pt.sum((x[0] - x[1]) ** 2))) + pt.sum(x**2) / 2


RAYS = {
    "a cold shelf": (lambda x: x @ x / 4 - 7 * pt.exp(-2 * x[0] ** 2), {"bead_shape": (2,)}),
    "a period": (lambda x: -5 * pt.cos(x), {"period": 2 * np.pi}),
    "a bond": (trapped_dimer, {"bead_shape": (2, 3), "initval": np.eye(2, 3), "mass": [5, 20]}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", RAYS)
def test_rays_and_many_draws_agree_about_the_outer_region(name):
    potential, settings = RAYS[name]
    model = ring(potential, lambda x: pt.sum(pt.sin(x) ** 2), beta=1.0, n_beads=7, **settings)
    trace = Trace(sample(model, chains=1, draws=40_000))  # each has an outer region of its own
    lines = line_averages_of(trace, "A")
    values = trace.values("A")
    for on_draws, on_lines in ((1.0, 1.0), (values, lines.values[:, 0])):
        by_draws = lines.is_outer * on_draws
        by_lines = (lines.weights * on_lines)[None]
        error = np.hypot(standard_error(by_draws), standard_error(by_lines))
        assert abs(by_draws.mean() - by_lines.mean()) < 4 * error < 0.5 * by_draws.mean()


@pytest.mark.long
def test_a_lennard_jones_dimer_that_is_seldom_apart_in_its_trap():
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: trapped_dimer(x) - 0.495 * pt.sum(x**2),
            beta=12.0,
            hbar=0.01,
            n_beads=2,
            bead_shape=(2, 3),
            initval=[[0, 0, 0], [0, 0, 1.12]],
        )
        pimc.Observable("r2", q, lambda x: pt.sum((x[0] - x[1]) ** 2))
    # With so small an ħ, the ring differs from the classical dimer by under 1e-4.
    r = np.linspace(0.8, 40, 400_000)
    exact = np.average(r**2, weights=r**2 * np.exp(-12 * (neon.lennard_jones(r) + r**2 / 400)))
    for idata in runs_of(model, None, 8):
        result = average(idata, "r2")
        assert abs(result.mean - exact) < 4 * result.mcse + 1e-4


def test_draws_that_were_edited_are_not_corrected_by_rays():
    idata = sample(harmonic.build(8), chains=2)
    idata.posterior["q2"] = 10 * idata.posterior["q2"]
    result = average(idata, "q2")
    assert abs(result.mean - 10 * harmonic.exact(5.0, 8)) < 4 * result.mcse


def test_a_trace_from_before_the_scan_gives_the_plain_mean():
    idata = sample(harmonic.build(8), chains=2)
    del idata["sample_stats"]["q_pimc_scan"]
    assert_plain(idata, "q2")


@pytest.mark.long
@pytest.mark.parametrize(
    ("numbers", "n_runs"),
    [((0, 1, 2, 3, 4, 6, 9), 2), pytest.param(range(32), 4, marks=pytest.mark.exhaustive)],
    ids=["a tenth", "whole"],
)
def test_no_run_of_the_sweep_is_silently_wrong(numbers, n_runs):
    found = sweep.summary(sweep.sweep(numbers, n_runs))
    assert found["worst"] < 5 and found["quiet"] >= 0.8
    # A share of 1% can be told only from many runs. Over four of 112 has a chance of 0.005.
    assert found["beyond 3.5"] <= (0.01 if found["runs"] >= 1000 else 4 / found["runs"])


@pytest.mark.long
def test_rays_that_seldom_point_along_a_narrow_dip_do_not_outvote_the_draws():
    case = sweep.random_case("dip", 2)
    exact = {"K": sweep.exact_averages(case)["K"]}
    for idata in sweep.traces_of(sweep.step_for(case), 2, 8):
        assert abs(next(sweep.judged(idata, exact))["score"]) < 4


@pytest.mark.long
def test_a_run_that_seldom_climbed_the_barrier_is_not_trusted_for_its_residual():
    """With this seed, the plain draws are over four of their own errors too low."""
    idata = sample(paper_1d.build(1024), chains=2, random_seed=11)
    result = average(idata, "A")
    assert abs(result.mean - PAPER_1D[1024]) < 4 * result.mcse
