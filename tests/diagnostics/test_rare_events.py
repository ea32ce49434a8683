import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.catalogue import CHECKS
from pimc_sampler.diagnostics.check import Check
from tests.support import average, complaints, sample, warnings_of

EDGES = np.linspace(-5, 5, 101)


def far_out(n_beads=16):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", harmonic.potential, beta=1.0, n_beads=n_beads)
        pimc.Observable("event", q, lambda x: x > 4.5)
        pimc.Observable("scaled", q, lambda x: 7 + 1e3 * (x > 4.5))
        pimc.Observable("peak", q, lambda x: pt.exp(-200 * (x - 4.8) ** 2))
        pimc.Observable("one", q, lambda x: 0 * x + 1)
    return model


@pytest.fixture(scope="module")
def idata():
    return sample(far_out(), chains=2)


def test_an_event_that_never_came_gets_a_bound_and_a_message(idata):
    chance = stats.norm.sf(4.5 / harmonic.exact(1.0, 16) ** 0.5)
    for name, exact in (("event", chance), ("scaled", 7 + 1e3 * chance)):
        result, texts = warnings_of(pimc.thermal_average, idata, name)
        assert 0 < abs(result.mean - exact) < 4 * result.mcse
        assert len(texts) == 1 and "never seen" in texts[0]


def test_a_smooth_peak_that_the_draws_only_grazed_is_warned_of(idata):
    assert any("rests on one or two draws" in text for text in complaints(idata, "peak"))


def test_only_a_true_constant_has_no_error(idata):
    assert average(idata, "one").mcse == 0 and not complaints(idata, "one")


@pytest.mark.long
def test_converge_does_not_claim_it():
    options = {"error": 1e-9, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    result, texts = warnings_of(pimc.converge, far_out, "event", **options)
    assert not result.reached and any("cannot reach" in text for text in texts)


@pytest.mark.long
def test_a_histogram_is_right_and_quiet_despite_its_empty_bins():
    with harmonic.build(32, beta=8.0) as model:
        pimc.Observable("h", model["q"], lambda x: pt.and_(EDGES[:-1] <= x, x < EDGES[1:]))
        pimc.Observable("smooth", model["q"], lambda x: pt.exp(-200 * (x - EDGES[::2]) ** 2))
    variance = harmonic.exact(8.0, 32)
    exact = {
        "h": np.diff(stats.norm.cdf(EDGES, scale=variance**0.5)),
        "smooth": stats.norm.pdf(EDGES[::2], scale=(variance + 1 / 400) ** 0.5)
        * (np.pi / 200) ** 0.5,
    }
    idata = sample(model, chains=16)
    for run in range(8):
        pair = idata.isel(chain=[2 * run, 2 * run + 1])
        for name, values in exact.items():
            result, texts = warnings_of(pimc.thermal_average, pair, name)
            # Of 1200 Gaussian entries, one in 1500 such tests has one beyond 5.
            assert not texts and np.all(abs(result.mean - values) < 5 * result.mcse)


def test_a_check_that_fails_costs_no_result(idata):
    class Broken(Check):
        @classmethod
        def about_run(cls, trace):
            return [int(np.inf)]

    CHECKS.append(Broken)
    try:
        result, texts = warnings_of(pimc.thermal_average, idata, "one")
    finally:
        CHECKS.remove(Broken)
    assert result.mean == 1 and "could not be made" in texts[0]
