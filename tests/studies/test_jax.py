"""These need NumPyro and BlackJAX, which `make test-long` does not install."""

import pymc as pm
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, neon, two_level
from tests.support import FEW_BEADS, QUIET, expecting, sample, warnings_of

pytestmark = [pytest.mark.long, pytest.mark.exhaustive]


@pytest.fixture(params=["numpyro", "blackjax"])
def sampler(request):
    pytest.importorskip(request.param)
    return request.param


def test_compare_takes_them(sampler):
    model = harmonic.build(8)
    with model:
        pimc.Histogram("h", model["q"], lambda x: x, bins=[-1, 0, 1])
    row = pimc.compare(model, "q2", samplers=sampler, draws=500, random_seed=1).iloc[0]
    assert abs(row["estimate"] - harmonic.exact(5.0, 8)) < 4 * row["error"]
    assert min(row["compile_time"], row["sampling_time"], row["ess_per_gradient"]) > 0


@pytest.mark.parametrize("system", [neon, two_level])
def test_what_they_cannot_take_is_named_before_anything_runs(sampler, system):
    with pytest.raises(ValueError, match="JAX cannot take 'q_potential_action'"):
        pimc.compare(system.build(2), samplers=["pmm", sampler], draws=10**9)


@expecting(FEW_BEADS)
def test_a_fit_under_jax_tells_when_it_strays():
    pytest.importorskip("numpyro")
    stored = sample(harmonic.build(8), draws=500)
    with pm.Model():
        k = pm.LogNormal("k", -3, 0.1)
        mean = pimc.reweighted_average(stored, lambda x: k * x**2 / 2, lambda x: x**2)
        pm.Normal("measured", mean, 1.0, observed=2.0)
        texts = warnings_of(pm.sample, 100, tune=100, chains=1, nuts_sampler="numpyro", **QUIET)[1]
    assert "left the range" in texts[0]
