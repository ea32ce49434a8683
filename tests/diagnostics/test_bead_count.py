import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.analysis.estimates import standard_error
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics import bead_count
from pimc_sampler.diagnostics.bead_error import bead_error_series
from tests.support import assert_matches, average, complaints, sample


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_bond_between_like_atoms_at_constant_pressure():
    """Eight N₂ at 100 bar. Each is a rotor and an oscillator, and the gas is ideal."""
    centres = 6.0 * np.indices((2, 2, 2)).reshape(3, -1).T
    start = (centres[:, None] + [[0, 0, 0], [0, 0, 1.1]]).reshape(16, 3)
    box = pimc.pair_potential(lambda r: 0 * r, box=12.0)

    def potential(x):
        return box(x) + 70 * pt.sum((pt.sqrt(pt.sum((x[::2] - x[1::2]) ** 2, axis=1)) - 1.1) ** 2)

    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            potential,
            temperature=300,
            units="ase",
            mass=14.007,
            n_beads=16,
            bead_shape=(16, 3),
            initval=start,
            pressure=6.2415e-5,
        )
        pimc.KineticEnergy("K", q)
    idata = sample(model, chains=2)
    assert_matches(idata, "K", 1.0628)
    np.testing.assert_allclose(average(idata, "K").bead_error, 1.0628 - 1.0952, rtol=0.2)
    assert any("too few beads" in text for text in complaints(idata, "K"))


@pytest.mark.long
@pytest.mark.exhaustive
def test_bead_errors_at_constant_pressure_are_those_of_an_oscillator_and_an_ideal_gas():
    box = pimc.pair_potential(lambda r: 0 * r, box=3.0)

    def stretch(x):
        return pt.sum((x[0] - x[1]) ** 2)

    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: box(x) + stretch(x) / 2,
            beta=4.0,
            mass=2.0,
            n_beads=8,
            bead_shape=(2, 3),
            initval=np.eye(2, 3),
            pressure=0.005,
        )
        pimc.Observable("r2", q, stretch)
        pimc.TotalEnergy("E", q)
        pimc.PotentialEnergy("U", q)
        pimc.Volume("V", q)
    idata = sample(model, draws=10_000)
    gap = 3 * (harmonic.exact(4.0, 8) - harmonic.exact(4.0))
    for name, share in (("r2", 1), ("E", 1), ("U", 0.5)):
        np.testing.assert_allclose(average(idata, name).bead_error, share * gap, rtol=0.2)
    trace = Trace(idata)
    gaps = bead_error_series(trace, "V", trace.values("V"))
    assert abs(average(idata, "V").bead_error) < 4 * standard_error(gaps) < 0.03 * 100


@pytest.mark.long
def test_a_stiff_mode_that_twenty_coordinates_share():
    with pm.Model() as model:
        stiffness = pm.Data("stiffness", 150.0)
        potential = lambda x: x @ x / 2 + stiffness * pt.sum(x) ** 2 / 40  # noqa: E731
        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=16, bead_shape=(20,))
        pimc.PotentialEnergy("V", q)
        step = pimc.PMMLangevin()
        assert "too few beads for its" in complaints(sample(model, step, chains=2), "V")[0]
        pm.set_data({"stiffness": 10.0})
        assert not complaints(sample(model, step, chains=2), "V")


@pytest.mark.long
@pytest.mark.parametrize(("shape", "share"), [((2, 3), 1 / 6), ((6,), 1)])
def test_one_bead_shows_a_stiff_mode_that_no_coordinate_does(shape, share):
    """One mode in six has ω = 20. Atoms are pooled, so there it is the mean of ω² that shows."""

    def potential(x):
        return pt.sum(x**2) / 200 + 400 * pt.sum(x) ** 2 / 12

    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=1, bead_shape=shape)
        pimc.KineticEnergy("K", q)
    idata = sample(model, chains=2, draws=4000)
    trace = Trace(idata)
    # It is lowered by three standard errors, each of √(2/800) in ω².
    found = bead_count.sampled_frequency(trace, trace.rings[0]) ** 2 / (400 * share)
    assert abs(found - 0.85) < 4 * 0.05
    (remark,) = bead_count.BeadCount.about_run(trace)
    assert "this run is classical" in remark.text and not complaints(idata, "K")


def test_a_large_trace_is_not_thinned_to_nothing(monkeypatch):
    """As 3000 atoms would be, for which each draw is larger than what the check aims to read."""
    model = harmonic.build(8, beta=20.0)
    idata = sample(model, pimc.PMMLangevin(metropolis=False, step_size=0.3, model=model), draws=400)
    monkeypatch.setattr(bead_count, "_MOST_VALUES", 10)
    assert any("too few beads" in text for text in complaints(idata, "q2"))
