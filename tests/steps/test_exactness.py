"""PMMLangevin on its defaults, against exact values."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, paper_1d, paper_2d
from pimc_sampler.sampler.chain import Chain
from tests.support import (
    DIVERGENT,
    PAPER_1D,
    PAPER_2D,
    assert_matches,
    average,
    chain_gradients,
    complaints,
    expecting,
    sample,
)


def efficiency(idata):
    """The chain's effective samples for 1000 of its own gradients."""
    gradients = chain_gradients(idata).mean() * idata.sample_stats["n_steps"].size
    return 1000 * average(idata, "A").ess / gradients


def given(idata):
    """Those that the error bar is worth, with all gradients counted."""
    result = average(idata, "A")
    return 1000 * result.ess * result.gain / float(idata.sample_stats["n_steps"].sum())


@pytest.mark.parametrize(
    "n_beads",
    [
        32,
        128,
        pytest.param(1024, marks=pytest.mark.long),
        pytest.param(8192, marks=[pytest.mark.long, pytest.mark.exhaustive]),
    ],
)
def test_paper_1d_is_exact_with_constant_efficiency(n_beads):
    with paper_1d.build(n_beads):
        step = pimc.PMMLangevin()
    idata = pimc.run(step, draws=10_000, chains=4, cores=1, random_seed=1, keep_beads=False)
    assert_matches(idata, "A", PAPER_1D.get(n_beads, PAPER_1D[None]))
    stats = idata.sample_stats
    # The step is either as long as is of use, or set by the target.
    acceptance = stats["acceptance_rate"].values.mean()
    longest = stats["step_size"].values.min() > 0.64
    assert acceptance > 0.75 and (longest or acceptance < 0.85)
    assert efficiency(idata) >= (150 if n_beads > 32 else 120)
    assert given(idata) >= 1000


@pytest.mark.long
def test_paper_2d():
    idata = sample(paper_2d.build(128), draws=3000)
    assert_matches(idata, "A", PAPER_2D[128])
    assert efficiency(idata) >= 160
    assert given(idata) >= 450


@pytest.mark.long
@pytest.mark.parametrize(
    ("n_beads", "exact"), [(1, 0.2), (2, 0.321951), (3, 0.392308), (7, 0.477941), (8, 0.484244)]
)
def test_harmonic(n_beads, exact):
    assert harmonic.exact(5.0, n_beads) == pytest.approx(exact, abs=1e-6)
    assert_matches(sample(harmonic.build(n_beads)), "q2", exact)


@pytest.mark.long
@pytest.mark.parametrize(
    ("beta", "mass", "centre"),
    [(0.01, 1, 0), (1e4, 1, 1000), (0.01, 1e5, 1000), (1e4, 1e5, 1000), (1e4, 1, 0), (1, 1e5, 0)],
)
def test_warm_up_copes_with_any_scale(beta, mass, centre):
    stiffness = np.array([1e-2, 1.0, 1e4])
    with pm.Model() as model:
        well = pm.Data("well", float(centre))
        q = pimc.RingPolymer(
            "q",
            lambda x: pt.sum(stiffness * (x - well) ** 2) / 2,
            beta=beta,
            n_beads=32,
            mass=mass,
            bead_shape=(3,),
        )
        pimc.Observable("spread", q, lambda x: (x - well) ** 2)
    exact = [harmonic.exact(beta * np.sqrt(k / mass), 32) / np.sqrt(k * mass) for k in stiffness]
    idata = sample(model)
    assert_matches(idata, "spread", exact)
    assert np.min(average(idata, "spread").ess) > 1500


@pytest.mark.long
def test_anharmonic_well_far_from_the_start():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: (x - 1000) ** 4, beta=10.0, n_beads=32)
        pimc.Observable("spread", q, lambda x: (x - 1000) ** 2)
    exact = pimc.exact_average(
        lambda x: x**4, lambda x: x**2, beta=10, n_beads=32, interval=(-4, 4)
    )
    assert_matches(sample(model), "spread", exact)


@pytest.mark.long
def test_hot_ring_that_diffuses_over_its_period():
    settings = {"beta": 0.01, "n_beads": 32, "period": 2 * np.pi}
    with pm.Model() as model:
        pimc.Observable(
            "A", pimc.RingPolymer("q", paper_1d.potential, **settings), paper_1d.observable
        )
    idata = sample(model, draws=5000)
    assert_matches(
        idata, "A", pimc.exact_average(paper_1d.potential, paper_1d.observable, **settings)
    )
    assert efficiency(idata) >= 60


@expecting(DIVERGENT)
def test_hard_wall_gives_counted_rejections_and_the_right_answer():
    with pm.Model() as model:
        potential = lambda x: pt.switch(x > 0, x**2 / 2, np.inf)  # noqa: E731
        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=1, initval=1.0)
        pimc.Observable("x", q, lambda x: x)
    idata = sample(model, draws=3000)
    assert idata.sample_stats["diverging"].values.any()
    assert idata.posterior["q"].values.min() > 0
    assert_matches(idata, "x", np.sqrt(2 / np.pi))


@pytest.mark.long
def test_matsubara_path_gives_the_harmonic_sum():
    with pm.Model() as model:
        q = pimc.MatsubaraPath("q", harmonic.potential, beta=5.0, n_modes=5, mass=2.0)
        pimc.Observable("q2", q, lambda x: x**2)
    exact = np.sum(1 / (1 + 2.0 * (2 * np.pi * np.arange(-2, 3) / 5.0) ** 2)) / 5.0
    assert_matches(sample(model, draws=5000), "q2", exact, precision=0.01)


def test_warm_up_rests_once_it_has_settled():
    idata = sample(paper_1d.build(32), discard_tuned_samples=False)
    assert idata.warmup_sample_stats["n_steps"].sum() < 0.3 * idata.sample_stats["n_steps"].sum()


@pytest.mark.long
def test_rejections_that_no_step_would_prevent_do_not_shrink_the_step():
    """Each of 60 coordinates crosses a jump now and then."""
    with pm.Model() as model:
        potential = lambda x: pt.sum(x**2 / 2 + 0.25 * (x > 0))  # noqa: E731
        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=1, bead_shape=(60,))
        pimc.Observable("A", q, lambda x: pt.mean(x > 0))
    idata = sample(model, draws=3000)
    assert_matches(idata, "A", 1 / (1 + np.exp(0.25)))
    assert idata.sample_stats["step_size"].min() > 0.1


def test_a_kernel_that_never_rejects_fails_the_harness(monkeypatch):
    draws = Chain.draws

    def never_rejecting(chain, *plan):
        chain.use(replace(chain.scheme, slide=0.0))
        chain.threshold = 0.0
        return draws(chain, *plan)

    model = paper_1d.build(32)
    step = pimc.PMMLangevin(step_size=1.0, alpha=10.0, model=model)
    assert_matches(sample(model, step, draws=5000), "A", PAPER_1D[32])
    monkeypatch.setattr(Chain, "draws", never_rejecting)
    with pytest.raises(AssertionError):
        assert_matches(sample(model, step, draws=5000), "A", PAPER_1D[32])


def test_a_trajectory_that_is_dropped_for_its_speed_has_diverged():
    model = harmonic.build(8)
    step = pimc.PMMLangevin(step_size=3, n_steps=10, model=model)
    idata = sample(model, step, draws=100, tune=20, chains=2)
    assert idata.sample_stats["diverging"].mean() > 0.8
    assert any("divergent trajectory" in text for text in complaints(idata, "q2"))


def test_the_bias_of_an_unadjusted_step_is_warned_of():
    model = harmonic.build(8)
    idata = sample(model, pimc.NormalModeLangevin(step_size=0.2, n_steps=5, model=model), draws=50)
    assert any("time-step bias" in text for text in complaints(idata, "q2"))
