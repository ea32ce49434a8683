import numpy as np
import pymc as pm
import pytest

import pimc_sampler as pimc
from pimc_models import conical_intersection, harmonic, two_level
from tests.support import (
    DIVERGENT,
    NEGATIVE,
    TWO_LEVEL,
    assert_matches,
    assert_within,
    average,
    expecting,
    linear_coupling,
    sample,
    three_levels,
)


@pytest.mark.parametrize("n_beads", [32, pytest.param(64, marks=pytest.mark.long)])
def test_two_level(n_beads):
    idata = sample(two_level.build(n_beads), draws=2000)
    for name in ("diagonal", "off_diagonal"):
        assert_matches(idata, name, TWO_LEVEL[name][n_beads])
    population = TWO_LEVEL["population"][n_beads]
    assert_matches(idata, "populations", [population, 1 - population])


@pytest.mark.long
def test_coupling_that_changes_sign():
    settings = {"beta": 4.0, "n_beads": 32}
    with pm.Model() as model:
        q = pimc.MultiLevelRingPolymer("q", linear_coupling, **settings)
        pimc.Observable("x2", q, lambda x: x**2)
        pimc.TotalEnergy("E", q)
    idata = sample(model, draws=25_000)
    assert_matches(idata, "x2", 1.4329403, precision=0.015)

    def energy(beta):
        settings["beta"] = beta
        return pimc.exact_average(linear_coupling, "energy", interval=(-8, 8), **settings)

    assert_matches(idata, "E", energy(4.0), precision=0.025)
    assert_within(pimc.heat_capacity(idata), 16 * (energy(3.99) - energy(4.01)) / 0.02, 0.025)


@pytest.mark.long
@expecting(NEGATIVE)
def test_conical_intersection():
    assert_matches(
        sample(conical_intersection.build(32), draws=5000), "r2", 2.3002241, precision=0.01
    )


@pytest.mark.long
@expecting(DIVERGENT)
def test_cold_conical_intersection_where_the_sign_matters():
    cone = conical_intersection
    settings = {"beta": 16.0, "n_beads": 32, "bead_shape": (2,)}
    with pm.Model() as model:
        q = pimc.MultiLevelRingPolymer("q", cone.potential, **settings)
        pimc.Observable("r2", q, cone.squared_radius)
    exact = pimc.exact_average(cone.potential, cone.squared_radius, interval=(-6, 6), **settings)
    idata = sample(model, draws=10_000)
    with pytest.warns(pimc.AccuracyWarning, match="raw posterior mean is not"):
        result = pimc.thermal_average(idata, "r2")
    assert_within(result, exact, precision=0.01)
    assert abs(float(idata.posterior["r2"].mean()) - exact) > 4 * result.mcse


@pytest.mark.long
@pytest.mark.exhaustive
def test_three_levels():
    with pm.Model() as model:
        q = pimc.MultiLevelRingPolymer("q", three_levels, beta=4.0, n_beads=64)
        pimc.Populations("populations", q)
        pimc.TotalEnergy("E", q)
    idata = sample(model, chains=2, cores=2, draws=10_000)
    # The values are for N = ∞, from which N = 64 differs by less than 1e-3.
    assert_matches(idata, "populations", [0.369618, 0.357771, 0.272611], bias=1e-3)
    assert_matches(idata, "E", 0.148107, precision=0.025, bias=1e-3)


@pytest.mark.long
def test_correlation_of_a_level_operator():
    """A spin in a field, beside an oscillator that it does not feel."""
    with pm.Model() as model:
        potential = lambda x: [[x**2 / 2, 0.7], [0.7, x**2 / 2]]  # noqa: E731
        q = pimc.MultiLevelRingPolymer("q", potential, beta=2.0, n_beads=8)
        pimc.ImaginaryTimeCorrelation("spin", q, lambda x: np.diag([1.0, -1.0]))
        pimc.KineticEnergy("K", q)
    idata = sample(model)
    tau = idata.posterior["spin_tau"].values
    np.testing.assert_allclose(average(idata, "spin").mean, np.cosh(1.4 * (1 - tau)) / np.cosh(1.4))
    assert_matches(idata, "K", harmonic.exact(2.0, 8) / 2)
