import warnings
from dataclasses import replace

import numpy as np
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, two_level
from pimc_sampler.analysis.estimates import estimate
from pimc_sampler.analysis.printing import with_error
from tests.support import average, sample, warnings_of


def test_error_bar_of_a_signed_ratio_is_honest():
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(200):
        signs = rng.choice([1.0, -1.0], (2, 500), p=[0.75, 0.25])
        result = estimate("A", 3 + signs + rng.standard_normal(signs.shape), signs)
        scores.append((result.mean - 5) / result.mcse)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * 200)


def test_error_bar_does_not_depend_on_units():
    slow = np.repeat(np.random.default_rng(0).standard_normal((2, 100)), 10, axis=1)
    assert estimate("A", 1e-21 * slow).ess == pytest.approx(estimate("A", slow).ess)
    assert estimate("A", np.ones((2, 10))).mcse == 0
    assert with_error(0.098039, 0.00107) == "0.0980 ± 0.0011"
    assert with_error(6723.4, 178.0) == "6720 ± 180"
    assert with_error(1.3456e-21, 2.1e-24) == "1.346e-21 ± 2.1e-24"


def test_too_few_beads_give_a_warning_with_a_count_that_would_do():
    idata = sample(harmonic.build(8, beta=100.0))
    with pytest.warns(pimc.AccuracyWarning, match=r"too few beads.*n_beads=(512|1024) or more"):
        result = pimc.thermal_average(idata, "q2")
    assert abs(result.mean - harmonic.exact(100.0, 8)) < 4 * result.mcse
    assert harmonic.exact(100.0, 512) == pytest.approx(0.5, rel=0.005)
    result, texts = warnings_of(pimc.thermal_average, sample(harmonic.build(1)), "q2")
    assert "classical" in str(result) and not texts


def test_enough_beads_give_none():
    idata = sample(harmonic.build(64, beta=5.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", pimc.AccuracyWarning)
        assert "q2 = 0." in str(pimc.thermal_average(idata, "q2"))
    with pytest.raises(KeyError, match="name='x'.*q2"):
        pimc.thermal_average(idata, "x")


@pytest.mark.long
def test_a_small_or_missing_sign_is_not_passed_over():
    idata = sample(two_level.build(32), draws=200, tune=200)
    signs = idata.posterior["q_sign"].values
    signs[:] = np.random.default_rng(0).choice([1, -1], signs.shape, p=[0.53, 0.47])
    with pytest.warns(pimc.AccuracyWarning) as caught:
        pimc.thermal_average(idata, "diagonal")
    assert any("too small to trust" in str(warning.message) for warning in caught)
    del idata["posterior"]["q_sign"]
    with pytest.raises(KeyError, match="q_sign"):
        average(idata, "diagonal")


def test_an_array_prints_a_rounded_row_for_each_entry():
    mean = np.array([0.61662428, 0.38337572])
    error = np.array([2.74586756e-05, 3.1e-3])
    result = pimc.ThermalAverage("g", mean, error, 500.0, 1.0, "eV", bead_error=-mean / 100)
    assert str(replace(result, labels=(np.array([0.25, 1 / 3]),))).splitlines() == [
        "g (ESS 500, R-hat 1.000, plain mean):",
        "  g[0.25]   = 0.616624 ± 0.000027 eV, bead error -0.0062",
        "  g[0.3333] = 0.3834 ± 0.0031 eV, bead error -0.0038",
    ]
    lines = str(pimc.ThermalAverage("x", np.ones((100, 3)), 0.1, 500.0, 1.0)).splitlines()
    assert len(lines) == 22 and "280 more" in lines[11] and "x[99, 2] = 1.00 ± 0.10" in lines[-1]
