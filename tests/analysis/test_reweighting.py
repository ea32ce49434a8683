"""Fitting a potential's parameters, and the trap of doing so with a ring in the model."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.graphs.bead_functions import NUMPY_MODE
from tests.support import FEW_BEADS, QUIET, expecting, linear_coupling, sample, warnings_of

BETA = 4.0


def square(x):
    return x**2


def spring(k):
    return lambda x: k * x**2 / 2


def exact(k):
    return harmonic.exact(BETA * np.sqrt(k), 16) / np.sqrt(k)


def value_of(graphs):
    return pytensor.function([], graphs, mode=NUMPY_MODE)()


@pytest.fixture(scope="module")
def stored():
    with pm.Model() as model:
        pimc.RingPolymer("q", spring(3.0), beta=BETA, n_beads=16)
    return sample(model, draws=2000, tune=300)


@expecting(FEW_BEADS)
def test_values_errors_and_slopes(stored):
    k = pt.dscalar()
    mean, error = pimc.reweighted_average(stored, spring(k), square, with_error=True)
    at = pytensor.function([k], [mean, error, pt.grad(mean, k)], mode=NUMPY_MODE)
    assert at(3.0)[0] == pytest.approx(np.mean(stored.posterior["q"].values ** 2), rel=1e-9)
    for stiffness in (2.2, 4.0, 8.0):
        (value, noise, slope), texts = warnings_of(at, stiffness)
        assert abs(value - exact(stiffness)) < 4 * noise < 0.1 * value
        assert slope == pytest.approx((at(stiffness + 1e-6)[0] - value) / 1e-6, rel=1e-4)
        assert not texts
    for beyond in (0.5, -1.0, 60.0, 1e4, np.nan):
        assert "left the range" in warnings_of(at, beyond)[1][0]


@expecting(FEW_BEADS)
def test_arrays_and_thinned_draws(stored):
    thinned = stored.sel(draw=slice(None, None, 3))
    both = pimc.reweighted_average(thinned, spring(4.0), lambda x: [x, x**2], with_error=True)
    mean, error = value_of(list(both))
    assert np.all(abs(mean - [0, exact(4.0)]) < 4 * error)


@pytest.mark.in_numpy
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (-0.5, 2), "period": None},
        {"action": "suzuki_chin"},
        {"period": 2.0, "winding": True},
        {},
    ],
    ids=["walls", "Suzuki-Chin", "winding", "beside another ring"],
)
def test_the_sampled_potential_gives_equal_weights(options):
    def potential(x):
        return -pt.cos(np.pi * x)

    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", potential, beta=2.0, n_beads=4, **{"period": 2.0, "winding": False} | options
        )
        pimc.Observable("x2", q, square)
        if not options:
            pimc.RingPolymer("other", square, beta=1.0, n_beads=4)
        step = pimc.PMMLangevin(find_wells=False)
    idata = sample(model, step, draws=70, tune=60, chains=1)
    mean = warnings_of(pimc.reweighted_average, idata, potential, square, ring="q")[0]
    assert value_of(mean) == pytest.approx(idata.posterior["x2"].values.mean(), rel=1e-8)
    if not options:
        with pytest.raises(KeyError, match="ring=None does not pick"):
            pimc.reweighted_average(idata, potential, square)


@pytest.mark.in_numpy
def test_several_levels_are_refused():
    with pm.Model() as model:
        pimc.MultiLevelRingPolymer("q", linear_coupling, beta=1.0, n_beads=2)
    idata = sample(model, draws=10, tune=10, chains=1)
    with pytest.raises(ValueError, match="several levels"):
        pimc.reweighted_average(idata, square, square)


def fit(stored, measured):
    with pm.Model():
        k = pm.LogNormal("k", np.log(4), 0.5)
        mean = pimc.reweighted_average(stored, spring(k), square)
        pm.Normal("measured", mean, 0.01, observed=measured)
        options = {"chains": 2, "cores": 1, "random_seed": 1, "nuts_sampler": "pymc", **QUIET}
        return warnings_of(pm.sample, 500, tune=300, **options)


@pytest.mark.long
@pytest.mark.both_stacks
@expecting(FEW_BEADS)
def test_nuts_fits_the_parameter_and_tells_when_it_strays(stored):
    idata, texts = fit(stored, 0.2427)
    k = pimc.thermal_average(idata, "k")
    # The stored rings' own noise moves the posterior by their error over the slope.
    error = value_of(pimc.reweighted_average(stored, spring(4.0), square, with_error=True)[1])
    shift = error * 0.01 / (exact(4.0) - exact(4.01))
    assert abs(k.mean - 4.03) < 4 * np.hypot(k.mcse, shift)
    assert float(idata.posterior["k"].std()) == pytest.approx(0.31, rel=4 / np.sqrt(2 * k.ess))
    assert not texts
    assert "left the range" in fit(stored, exact(0.6))[1][0]


@pytest.mark.in_numpy
@pytest.mark.parametrize("is_observed", [True, False])
def test_an_estimator_in_a_likelihood_is_refused(is_observed):
    with pm.Model() as model:
        k = pm.LogNormal("k", np.log(4), 0.5)
        q = pimc.RingPolymer("q", spring(k), beta=BETA, n_beads=4)
        x2 = pimc.Observable("x2", q, square)
        assert not warnings_of(model.logp)[1]  # k may be a classical coordinate
        if is_observed:
            pm.Normal("measured", x2, 0.01, observed=0.2427)
        else:
            pm.Potential("measured", -((x2 - 0.2427) ** 2) / 2e-4)
    for use in (model.logp, lambda: pimc.PMMLangevin(model=model)):
        with pytest.raises(ValueError, match=r"\['measured'\].*\['k'\].*reweighted_average"):
            use()
