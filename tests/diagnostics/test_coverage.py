"""Over 100 runs of the default length, errors cover as they claim."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pimc_sampler as pimc
from pimc_models import conical_intersection, harmonic, morse_oh, paper_1d, paper_2d, water
from tests.diagnostics.test_control_variates import ring
from tests.support import DIVERGENT, PAPER_1D, PAPER_2D, average, expecting


def small_jump():
    """Its ring is an oscillator's, reweighted. Quadrature of the transfer matrix gives the mean."""
    x = (np.arange(-600, 600) + 0.5) / 100
    half = np.exp(-0.125 * (x**2 / 2 + 0.05 * (x > 0)))
    transfer = half[:, None] * np.exp(-2 * (x[:, None] - x) ** 2) * half
    exact = np.average(x, weights=np.diag(np.linalg.matrix_power(transfer, 8)))
    return ring(lambda x: x**2 / 2 + 0.05 * (x > 0), lambda x: x, beta=2.0, n_beads=8), "A", exact


def indicator():
    model = ring(harmonic.potential, lambda x: x > 1, beta=5.0, n_beads=32)
    return model, "A", stats.norm.sf(harmonic.exact(5.0, 32) ** -0.5)


def rotor():
    functions = (lambda x: 0.5 * (1 - pt.cos(3 * x)), lambda x: pt.cos(3 * x))
    settings = {"beta": 2.0, "n_beads": 32, "mass": 5.0, "period": 2 * np.pi}
    return ring(*functions, **settings), "A", pimc.exact_average(*functions, **settings)


def signed():
    cone = conical_intersection
    settings = {"beta": 16.0, "n_beads": 32, "bead_shape": (2,)}
    with pm.Model() as model:
        q = pimc.MultiLevelRingPolymer("q", cone.potential, **settings)
        pimc.Observable("A", q, cone.squared_radius)
    return (
        model,
        "A",
        pimc.exact_average(cone.potential, cone.squared_radius, interval=(-6, 6), **settings),
    )


SYSTEMS = {
    "1D": lambda: (paper_1d.build(128), "A", PAPER_1D[128]),
    "1D, 1024 beads": lambda: (paper_1d.build(1024), "A", PAPER_1D[1024]),
    "2D": lambda: (paper_2d.build(128), "A", PAPER_2D[128]),
    "OH": lambda: (morse_oh.build(256), "E", 0.0084137349),
    # No exact value is known. The plain mean of all runs is good to a quarter of one run's error.
    "water": lambda: (water.build(32), "K", None),
    "small jump": small_jump,
    "indicator": indicator,
    "rotor": rotor,
    "signed": signed,
}


def scores_of(model, name, exact, **options):
    step = pimc.PMMLangevin(model=model)
    quiet = {"keep_beads": False, "progressbar": False}
    idata = pimc.run(step, chains=200, cores=1, random_seed=1, **quiet, **options)
    exact = idata.posterior[name].values.mean() if exact is None else exact
    runs = [average(idata.isel(chain=[2 * i, 2 * i + 1]), name) for i in range(100)]
    scores = np.array([(run.mean - exact) / run.mcse for run in runs])
    print(np.sum(abs(scores) < 1.96), scores.mean(), scores.std())
    # Fewer than 87 of 100 has a probability below 0.001.
    assert np.sum(abs(scores) < 1.96) >= 87
    # One of 100 Gaussian scores is beyond 5 with a probability of 6e-5.
    assert abs(scores).max() < 5
    return scores, np.median([run.gain for run in runs])


# CI leaves out those that take longest.
_SLOW = ("1D, 1024 beads", "2D", "OH", "water", "signed", "indicator", "rotor")


@pytest.mark.long
@pytest.mark.parametrize(
    "system", [pytest.param(x, marks=[pytest.mark.exhaustive] * (x in _SLOW)) for x in SYSTEMS]
)
def test_coverage(system):
    scores, gain = scores_of(*SYSTEMS[system]())
    assert scores.std() - 1 < 4 / np.sqrt(2 * 100)
    # A gain as large as the ESS is capped by the allowance for unseen features, which is cautious.
    assert 1 - scores.std() < 4 / np.sqrt(2 * 100) or gain > 1000


@pytest.mark.long
@pytest.mark.parametrize(
    ("potential", "observable", "beta", "interval"),
    [
        (lambda x: 30 * (1 - pt.exp(-x)) ** 2 + x**2, lambda x: x, 0.3, (-2, 9)),
        (lambda x: x**6 - x**2, lambda x: x**4, 0.2, (-3, 3)),
    ],
    ids=["soft tail", "steep tail"],
)
@expecting(DIVERGENT)
def test_coverage_where_the_fit_fails_beyond_the_draws(potential, observable, beta, interval):
    """A warm ring is nearly a point, so its fit is near perfect wherever it has been."""
    settings = {"beta": beta, "n_beads": 4}
    exact = pimc.exact_average(potential, observable, interval=interval, **settings)
    _, gain = scores_of(ring(potential, observable, **settings), "A", exact, tune=400)
    assert gain > 5
