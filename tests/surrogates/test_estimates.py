"""Draws and averages from runs on cheap forces, beside exact values."""

import numpy as np
import pymc as pm
import pytest

import pimc_sampler as pimc
from examples.benchmarks import black_boxes
from examples.benchmarks.black_boxes import KT, Case, Diatomic, model_of, morse, random_case
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.catalogue import findings
from pimc_sampler.diagnostics.check import Severity
from pimc_sampler.methods.surrogate_transitions import summary
from pimc_sampler.methods.surrogates.model import Kind
from tests.multiple_time_steps import systems
from tests.runs.harness import CALL
from tests.support import (
    FEW_BEADS,
    FEW_SAMPLES,
    assert_matches,
    assert_within,
    average,
    complaints,
    expecting,
)

pytestmark = pytest.mark.long
BOND = morse(4.0, 2.0)


def last_record(idata):
    return summary.TransitionRecord(*idata.sample_stats["q" + summary.TRANSITIONS].values[0, -1])


def remarks(idata):
    return " ".join(x.text for x in findings(Trace(idata), [], Severity.REMARK))


@pytest.fixture(scope="module")
def learnt():
    bond = Diatomic(BOND)
    with model_of(Case(bond, {})) as model:
        pimc.TotalEnergy("E", model["q"])
    return bond, pimc.run(pimc.PMMLangevin(model=model), **CALL | {"draws": 150, "tune": 1000})


@pytest.mark.both_stacks
def test_a_learnt_model_gives_tight_averages_for_few_calls(learnt):
    bond, idata = learnt
    assert bond.n_calls < 400 + 1.5 * 2 * 150 * 8
    for name, exact in bond.exact().items():
        assert_matches(idata, name, exact)
        assert average(idata, name).gain > 30
        assert all("too few beads" in text for text in complaints(idata, name))
    assert "cheap runs gain" in str(average(idata, "K"))


def test_its_draws_follow_the_true_density(learnt):
    bond, idata = learnt
    for name, exact in bond.exact().items():
        plain = average(idata, name, control_variates=False)
        assert plain.gain == 1 and abs(plain.mean - exact) < 4 * plain.mcse


@expecting(FEW_BEADS)
def test_the_heat_capacity_and_the_bead_error_gain_too(learnt):
    bond, idata = learnt
    colder, warmer = (bond.exact(kt=KT * x) for x in (0.999, 1.001))
    heat = sum(warmer[x] - colder[x] for x in "KV") / (0.002 * KT)
    result = pimc.heat_capacity(idata)
    assert_within(result, heat, precision=0.1)
    assert result.gain > 30
    # The leading order in 1/N gives 85% of the gap.
    gap = bond.exact()["K"] - bond.exact(n_beads=32)["K"] * 16 / 15 + bond.exact()["K"] / 15
    kinetic = average(idata, "K")
    assert kinetic.bead_error == pytest.approx(gap, rel=0.3) and kinetic.bead_mcse < -gap / 10


def test_a_changed_unit_changes_the_correction_too(learnt):
    _, idata = learnt
    changed = idata.copy()
    changed.posterior["K"] = 1000 * changed.posterior["K"]
    assert average(changed, "K").mcse == pytest.approx(1000 * average(idata, "K").mcse)


def test_the_report_tells_what_was_learnt(learnt, tmp_path):
    pimc.report(learnt[1], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "a model learnt in warm-up" in page and "kept" in page and "cheap runs, gain" in page


def test_a_wrong_surrogate_is_corrected():
    case = random_case("a wrong surrogate", 0)
    idata = pimc.run(pimc.PMMLangevin(model=model_of(case)), **CALL | {"draws": 200, "tune": 20})
    assert last_record(idata)[:2] == (Kind.GIVEN, summary.KEPT)
    for name, exact in case.system.exact().items():
        assert_matches(idata, name, exact)
    result = average(idata, "u")
    assert abs(case.options["surrogate"].exact()["u"] - result.mean) > 8 * result.mcse


@pytest.mark.exhaustive
def test_learning_finds_the_conformer_that_a_surrogate_walls_off():
    case = random_case("a surrogate with one conformer", 1)
    idata = pimc.run(pimc.PMMLangevin(model=model_of(case)), **CALL | {"draws": 100})
    assert last_record(idata).kind == Kind.LEARNT_FOR_GIVEN
    assert_matches(idata, "u", case.system.exact()["u"])


@pytest.mark.exhaustive
@expecting(FEW_SAMPLES, ".* has reached structures")
def test_true_forces_reach_it_if_nothing_is_learnt():
    case = random_case("the same, with nothing learnt", 0)
    call = CALL | {"draws": 2000, "tune": 1000}
    idata = pimc.run(pimc.PMMLangevin(model=model_of(case)), **call)
    assert np.mean(idata.posterior["u"] > 1.6) > 0.01
    # A chain that gets there only after warm-up keeps its runs, and then sticks.
    result = average(idata, "u")
    is_right = abs(result.mean - case.system.exact()["u"]) < 4 * result.mcse
    assert is_right or any("another conformer" in x for x in complaints(idata, "u"))

    records = idata.sample_stats["q" + summary.TRANSITIONS].values
    records[..., summary.TransitionRecord._fields.index("stuck_after")] = 500
    assert any("draws=5000" in x for x in complaints(idata, "u"))


@pytest.mark.parametrize(
    "surrogate", [morse(4.0, 2.0, 1.3), lambda r: np.nan * r], ids=["far off", "failing"]
)
def test_a_useless_surrogate_is_dropped(surrogate):
    bond = Diatomic(BOND)
    options = {"surrogate": Diatomic(surrogate), "call_seconds": 1e-4}
    idata = pimc.run(pimc.PMMLangevin(model=model_of(Case(bond, options))), **CALL | {"draws": 500})
    assert last_record(idata).verdict == summary.DROPPED and "dropped" in remarks(idata)
    assert_matches(idata, "K", bond.exact()["K"])


@pytest.mark.exhaustive
def test_a_solid_runs_on_a_good_surrogate():
    crystal = systems.Crystal()
    model = crystal.model(4, surrogate=systems.OneAtATime(systems.Crystal(), 0.97))
    idata = pimc.run(pimc.PMMLangevin(model=model), **CALL | {"draws": 100, "tune": 30})
    assert last_record(idata)[:2] == (Kind.GIVEN, summary.KEPT)
    assert_matches(idata, "K", systems.kinetic_energy(crystal.squares(), 4))
    assert average(idata, "K").gain > 5


@pytest.mark.exhaustive
def test_a_solid_runs_on_splines_that_fit_it_well():
    atoms, _ = systems.morse_solid()
    averages = []
    for surrogate, draws in ((None, 100), (False, 1000)):
        model = systems.model_of(atoms, 4, batch=systems.morse_forces, surrogate=surrogate)
        idata = pimc.run(pimc.PMMLangevin(model=model), **CALL | {"draws": draws, "tune": 200})
        averages.append(average(idata, "V"))
    assert averages[0].method == "cheap runs"
    assert_within(averages[0], averages[1].mean, bias=4 * averages[1].mcse)


@pytest.mark.both_stacks
@pytest.mark.exhaustive
def test_pm_sample_learns_what_run_does():
    step = pimc.PMMLangevin(model=(model := model_of(Case(Diatomic(BOND), {}))))
    call = CALL | {"draws": 8, "cores": 2}
    theirs = pm.sample(step=step, model=model, compute_convergence_checks=False, **call)
    np.testing.assert_array_equal(theirs.posterior["q"], pimc.run(step, **call).posterior["q"])


@pytest.mark.exhaustive
def test_errors_cover_over_many_seeds():
    rows = black_boxes.sweep(range(20))
    scores = rows["score"][~rows["excused"]]
    assert len(scores) > 0.7 * len(rows)
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3 and scores.abs().max() < 4.5
