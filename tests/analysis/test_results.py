"""What a result says of itself, and traces that are not as the sampler left them."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms

import pimc_sampler as pimc
from pimc_models import two_level, water
from pimc_sampler import catalogue
from pimc_sampler.analysis.estimates import ThermalAverage
from tests.forces.test_calculators import Trap
from tests.support import average, complaints, sample


@pytest.fixture(scope="module")
def oscillator():
    with pm.Model() as model:
        settings = {"temperature": 300, "units": "ase", "mass": 1.008}
        q = pimc.RingPolymer("q", lambda x: 2 * x**2, n_beads=16, **settings)
        pimc.TotalEnergy("E", q)
        pimc.Observable("x2", q, lambda x: x**2)
    return sample(model, chains=2)


def changed(idata, name, change):
    twin = copy.deepcopy(idata)
    twin.posterior[name] = change(twin.posterior[name])
    return average(twin, name)


def assert_scales(idata, name):
    before = average(idata, name)
    after = changed(idata, name, lambda x: 27.2 * x - 3)
    assert after.bead_error == pytest.approx(27.2 * before.bead_error, rel=1e-3)
    assert after.bead_mcse == pytest.approx(27.2 * before.bead_mcse, rel=1e-3)
    assert after.unit is None
    assert changed(idata, name, lambda x: 1 + x**2).bead_error is None


@pytest.mark.parametrize("name", ["E", "x2"])
def test_a_bead_error_follows_a_change_of_unit(oscillator, name):
    assert average(oscillator, "E").unit == "eV"
    assert_scales(oscillator, name)


@pytest.mark.long
def test_so_it_does_with_several_levels():
    assert_scales(sample(two_level.build(32), chains=2), "diagonal")


def test_a_code_that_this_release_lacks_is_refused(oscillator):
    twin = copy.deepcopy(oscillator)
    settings = twin.constant_data["q_ring_settings"]
    twin.constant_data["q_ring_settings"] = settings.where(np.arange(5) < 4, 77)
    with pytest.raises(ValueError, match="code 77, which this release does not know"):
        pimc.thermal_average(twin, "E")


def test_a_bead_error_is_printed_only_if_it_stands_out():
    result = ThermalAverage("K", 1.0, 0.1, 500, 1.0, bead_error=-0.72, bead_mcse=0.031)
    assert "bead error -0.72 ± 0.03 " in str(result)
    pair = np.ones(2)
    noisy = {"bead_error": np.array([-15.0, 3.0]), "bead_mcse": np.array([8.0, 0.5])}
    _, first, second = str(ThermalAverage("K", pair, pair, pair, pair, **noisy)).splitlines()
    assert "15" not in first and "lost in noise (± 8)" in first and "+3 ± 0.5" in second


@pytest.mark.long
def test_the_error_bar_of_a_bead_error_covers_its_scatter():
    """Each hydrogen of water, in short runs. By symmetry all have one mean."""
    with water.build(32) as model:
        pimc.KineticEnergy("each", model["q"], per_atom=True)
        options = {"cores": 1, "random_seed": 1, "progressbar": False}
        idata = pimc.run(pimc.PMMLangevin(), chains=40, draws=200, tune=200, **options)
    runs = [average(idata.isel(chain=[i, i + 1]), "each") for i in range(0, 40, 2)]
    gaps, errors = (
        np.array([getattr(x, y)[1:] for x in runs]) for y in ("bead_error", "bead_mcse")
    )
    scores = (gaps - gaps.mean()) / errors
    assert abs(scores.std() - 1) < 4 / np.sqrt(2 * scores.size) and abs(scores).max() < 4.5


def test_one_bead_is_a_classical_run_and_a_calculator_speaks_for_one_basin(oscillator, tmp_path):
    with pm.Model() as model:
        q = pimc.from_ase(
            "q", Atoms("H", calculator=Trap()), temperature=100, n_beads=1, surrogate=False
        )
        pimc.PotentialEnergy("V", q)
    idata = sample(model, chains=2, draws=300, tune=100)
    assert "(classical, one basin, ESS" in str(average(idata, "V"))
    assert not complaints(idata, "V") and average(idata, "V").bead_error is None
    assert not average(oscillator, "E").scope


@pytest.mark.long
def test_a_classical_run_is_not_told_of_thin_walls(tmp_path):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: 50 * pt.sum(x**4), beta=1.0, n_beads=1)
        pimc.Observable("x2", q, lambda x: x**2)
    page = pimc.report(sample(model), tmp_path / "report.html").read_text("utf-8")
    assert "Trust these averages" in page and "thinner" not in page and "is classical" in page


def test_a_result_keeps_and_prints_its_warnings_and_a_second_one_warns_again(oscillator):
    stuck = copy.deepcopy(oscillator)
    stuck.posterior["x2"] = stuck.posterior["x2"] + stuck.posterior["chain"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")  # as in a user's script, which shows each line's once
        results = [pimc.thermal_average(stuck, "x2") for _ in range(2)]
    assert [str(x.message) for x in caught] == [text for x in results for text in x.warnings]
    for result in results:
        assert result.error == result.mcse
        assert "\nWarning: The chains disagree about 'x2'" in str(result)
        assert "chains disagree" in repr(result)


def test_the_report_itemises_what_widened_an_error_bar_and_prints_the_plan(oscillator, tmp_path):
    def doubled(trace, series, found):
        return replace(found, mcse=2 * found.mcse)

    plain = average(oscillator, "x2")
    catalogue.REFINEMENTS.append(doubled)
    try:
        wide = average(oscillator, "x2")
        page = pimc.report(oscillator, tmp_path / "page.html").read_text("utf-8")
    finally:
        catalogue.REFINEMENTS.remove(doubled)
    assert wide.widenings == {**plain.widenings, "doubled": 2.0}
    assert "doubled" in page.split("What widened the error bars")[-1]
    assert "for each coordinate" in page.split("Plan")[-1]
