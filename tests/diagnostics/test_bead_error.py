import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pimc_sampler as pimc
from pimc_models import harmonic, paper_1d, paper_2d, two_level
from tests.estimators.test_energies import harmonic_heat_capacity
from tests.support import PAPER_1D, PAPER_2D, TWO_LEVEL, average, sample


def assert_gap(result, gap):
    np.testing.assert_allclose(result.bead_error, gap, rtol=0.2)


@pytest.mark.parametrize(
    ("system", "values", "n_beads", "draws"),
    [
        (paper_1d, PAPER_1D, 128, 3000),
        pytest.param(paper_1d, PAPER_1D, 1024, 3000, marks=pytest.mark.long),
        # Its leading term is 0.85 of the gap. These draws put the limit four errors from that.
        pytest.param(paper_2d, PAPER_2D, 128, 40_000, marks=pytest.mark.long),
    ],
)
def test_the_papers_observables(system, values, n_beads, draws):
    idata = sample(system.build(n_beads), draws=draws)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pimc.AccuracyWarning)
        result = pimc.thermal_average(idata, "A")
    assert_gap(result, values[n_beads] - values[None])
    assert f"bead error {result.bead_error:+.2g}" in str(result)


@pytest.mark.long
@pytest.mark.exhaustive
def test_every_estimator_of_two_unlike_oscillators():
    frequencies = np.array([1.0, 0.5])
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", lambda x: x @ x / 2, beta=4, n_beads=8, mass=[1, 4], bead_shape=(2,)
        )
        pimc.KineticEnergy("K", q, per_atom=True)
        pimc.KineticEnergy("primitive", q, estimator="primitive")
        pimc.PotentialEnergy("V", q)
        pimc.TotalEnergy("E", q)
        pimc.Observable("indicator", q, lambda x: x[0] > 1)
        pimc.ImaginaryTimeCorrelation("C", q, lambda x: x[0])
        pimc.RadiusOfGyration("Rg", q)
    idata = sample(model, draws=20_000)
    gaps = frequencies * [harmonic.exact(4 * w, 8) - harmonic.exact(4 * w) for w in frequencies]
    tails = [stats.norm.sf(harmonic.exact(4.0, n) ** -0.5) for n in (8, None)]
    expected = {"K": gaps / 2, "primitive": gaps.sum() / 2, "V": gaps.sum() / 2, "E": gaps.sum()}
    for name, gap in (expected | {"indicator": tails[0] - tails[1]}).items():
        assert_gap(average(idata, name), gap)
    ring = np.fft.fft(1 / (1 + 16 * np.sin(np.pi * np.arange(8) / 8) ** 2)).real / 4
    limit = np.cosh(2 - np.arange(8) / 2) / (2 * np.sinh(2))
    np.testing.assert_allclose(average(idata, "C").bead_error[:2], (ring - limit)[:2], rtol=0.2)
    heat = sum(
        harmonic_heat_capacity(4 * w, 8) - harmonic_heat_capacity(4 * w, None) for w in frequencies
    )
    with pytest.warns(pimc.AccuracyWarning, match="too few beads"):
        assert_gap(pimc.heat_capacity(idata), heat)
    assert average(idata, "Rg").bead_error is None


@pytest.mark.long
def test_several_levels():
    with two_level.build(32) as model:
        pimc.TotalEnergy("E", model["q"])
    idata = sample(model, draws=3000)
    gaps = {name: values[32] - values[None] for name, values in TWO_LEVEL.items()}
    gaps["populations"] = gaps.pop("population") * np.array([1, -1])
    finite, limit = (
        pimc.exact_average(two_level.potential, "energy", beta=4, period=2 * np.pi, n_beads=n)
        for n in (32, None)
    )
    for name, gap in (gaps | {"E": finite - limit}).items():
        assert_gap(average(idata, name), gap)


@pytest.mark.long
def test_there_is_none_where_the_formula_does_not_hold():
    with harmonic.build(8) as tilted:
        pm.Potential("tilt", tilted["q"][0])
    with pm.Model() as smooth:
        path = pimc.MatsubaraPath("q", harmonic.potential, beta=5.0, n_modes=5, mass=2.0)
        pimc.Observable("q2", path, lambda x: x**2)
    for model, name in ((tilted, "q2"), (smooth, "q2"), (paper_1d.build(32, "suzuki_chin"), "A")):
        result = average(sample(model, draws=100, tune=100), name)
        assert result.bead_error is None and "bead error not estimated" in str(result)


@pytest.mark.long
def test_an_observable_in_the_tail_is_warned_about_when_the_ring_as_a_whole_is_not():
    with harmonic.build(14) as model:
        pimc.Observable("tail", model["q"], lambda x: x**8)
    idata = sample(model, draws=20_000)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pimc.AccuracyWarning)
        pimc.thermal_average(idata, "q2")
    with pytest.warns(pimc.AccuracyWarning, match="too few beads for 'tail'.*n_beads=64"):
        pimc.thermal_average(idata, "tail")
