import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.fgraph import clone_model
from pytensor.graph.basic import Apply

import pimc_sampler as pimc
from pimc_models import conical_intersection, harmonic, paper_1d, two_level
from pimc_sampler._pymc_compat import DifferentiableOp
from pimc_sampler.graphs.fast_math import Vectorised
from pimc_sampler.sampler import loop
from tests.support import (
    FEW_BEADS,
    NEGATIVE,
    QUIET,
    TWO_LEVEL,
    assert_matches,
    average,
    chain_gradients,
    evaluator,
    expecting,
    sample,
)

EXACT = harmonic.exact(5.0, 8)


@pytest.mark.long
@pytest.mark.both_stacks
def test_one_seed_gives_one_set_of_draws_however_it_is_run():
    model = paper_1d.build(32)
    step = pimc.PMMLangevin(model=model)
    short = {"draws": 50, "tune": 150, "chains": 2}
    first = sample(model, step, **short).posterior["q"].values
    assert not np.allclose(first[0], first[1])
    for how in ({}, {"cores": 2, "mp_ctx": "fork"}, {"cores": 2, "mp_ctx": "spawn"}):
        np.testing.assert_array_equal(sample(model, step, **short, **how).posterior["q"], first)


def test_statistics_dimensions_and_progress_bar():
    model = harmonic.build(8)
    step = pimc.PMMLangevin(step_size=0.3, n_steps=5, alpha=2.0, friction=0.4, model=model)
    idata = sample(model, step, draws=20, tune=200, chains=1, progressbar=True)
    stats = idata.sample_stats
    for name, value in {"step_size": 0.3, "alpha": 2.0, "friction": 0.4}.items():
        np.testing.assert_allclose(stats[name], value)
    assert set(chain_gradients(idata)) == {5}
    assert {"acceptance_rate", "diverging", "energy", "energy_error"} <= set(stats)
    assert idata.posterior["q"].dims == ("chain", "draw", "q_bead")
    logp = evaluator(model, [model.logp()])
    np.testing.assert_allclose(stats["lp"][0], [logp(q)[0] for q in idata.posterior["q"].values[0]])
    (update,) = step._make_progressbar_update_functions()
    shown = update(step.step(model.initial_point())[1][0])
    assert set(step._progressbar_config()[1]) <= set(shown)
    assert shown["step_size"] == 0.3


@pytest.mark.parametrize("columns", [None, 100, 160])
def test_the_progress_bar_fits_and_shows_the_mean_acceptance(columns, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", str(columns)) if columns else monkeypatch.delenv("COLUMNS", False)
    # PyMC 5 draws on the stderr that it found when it was imported.
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stdout, raising=False)
    idata = sample(harmonic.build(8), draws=400, tune=300, chains=2, progressbar=True)
    text = capsys.readouterr().out
    # At 80 columns, PyMC cuts its own last heading.
    assert "Elapsed" in text and "…" not in text.replace("Remaini…", "…" if columns else "")
    if columns == 160:
        shown = [float(line.split()[-7]) for line in text.splitlines() if "draws/s" in line]
        np.testing.assert_allclose(shown, idata.sample_stats["acceptance_rate"].mean("draw"), 0.02)


def test_tuning_is_frozen_after_warm_up():
    idata = sample(paper_1d.build(32), draws=500, tune=300)
    for name in ("step_size", "alpha", "friction"):
        assert not np.ptp(idata.sample_stats[name].values, axis=1).any()
    assert np.ptp(chain_gradients(idata)) <= 1  # a jump between wells takes one


def test_the_chain_itself_is_tuned_in_warm_up_and_never_after(monkeypatch):
    """The statistics could stand still while it is not, so this looks at what the kernel gets."""
    model = paper_1d.build(32)
    step = pimc.PMMLangevin(model=model)
    make_draws = loop.make_draws
    seen = []

    def watched(chain, test, plan, move, tuner, draws):
        made = make_draws(chain, test, plan, move, tuner, draws)
        state = step._transition.save()
        learnt = [x for key, x in state.items() if key.startswith(("warmup/", "wells/"))]
        given = [
            chain.mobility,
            chain.thermostat.friction,
            test.caution,
            draws.log["step_size"][-1],
        ]
        seen.extend([np.concatenate([*given, plan, *learnt], axis=None).tobytes()] * made)
        return made

    monkeypatch.setattr(loop, "make_draws", watched)
    sample(model, step, draws=1500, tune=150, chains=1)
    assert len(set(seen[:-1500])) > 10 and len(set(seen[-1500:])) == 1


@pytest.mark.long
@expecting(FEW_BEADS)
def test_chains_start_apart_so_that_r_hat_sees_two_wells():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: 200 * (x**2 - 1) ** 2, beta=5.0, n_beads=8, mass=100)
        pimc.Observable("x", q, lambda x: x)
    step = pimc.PMMLangevin(find_wells=False, model=model)
    idata = sample(model, step, chains=16, draws=100, tune=200)
    # Each has come all the way down from the barrier, which is 1000 kT high.
    assert np.all(abs(abs(idata.posterior["x"]) - 1) < 0.1)
    with pytest.warns(pimc.AccuracyWarning, match="chains disagree"):
        pimc.thermal_average(idata, "x")


@pytest.mark.long
@pytest.mark.both_stacks
def test_shares_a_model_with_nuts():
    with pm.Model() as model:
        centre = pm.Normal("centre", 1.0, 0.5)
        q = pimc.RingPolymer("q", lambda x: (x - centre) ** 2 / 2, beta=5.0, n_beads=8)
        pimc.Observable("q2", q, lambda x: x**2)
    idata = sample(model, chains=2, draws=3000)
    assert_matches(idata, "q2", 1.25 + EXACT)
    assert_matches(idata, "centre", 1.0)
    assert idata.sample_stats["n_steps"].shape == (2, 3000, 2)


@pytest.mark.long
@pytest.mark.both_stacks
def test_hand_written_ring():
    with pm.Model() as model:
        x = pm.Flat("x", shape=8)
        springs = (x - pt.roll(x, 1)) ** 2 / (2 * (5 / 8) ** 2)
        pm.Potential("action", -5 / 8 * pt.sum(springs + x**2 / 2))
        pm.Deterministic("q2", pt.mean(x**2))
        assert_matches(sample(model, pimc.PMMLangevin([x], beta=5.0)), "q2", EXACT)


@pytest.mark.long
@pytest.mark.both_stacks
def test_two_rings_extra_terms_and_set_data():
    with pm.Model() as model:
        extra = pm.Data("extra", np.zeros(2))
        q, other = (pimc.RingPolymer(n, harmonic.potential, beta=5.0, n_beads=8) for n in "qp")
        pm.Potential("stiffer", -5 / 8 * extra.sum() * pt.sum(q**2) / 2)
        pimc.Observable("q2", q, lambda x: x**2)
        pimc.Observable("p2", other, lambda x: x**2)
        step = pimc.PMMLangevin()
        assert_matches(sample(model, step), "q2", EXACT)
        pm.set_data({"extra": np.ones(3)})
    idata = sample(model, step, cores=2)
    assert_matches(idata, "q2", harmonic.exact(10.0, 8) / 2)
    assert_matches(idata, "p2", EXACT)


def test_start_and_estimators_survive_model_transforms():
    with pm.Model() as model:
        offset = pm.Data("offset", 0.0)
        pimc.RingPolymer("q", lambda x: x + offset, beta=1.0, n_beads=3, initval=2.5)
    np.testing.assert_array_equal(clone_model(model).initial_point()["q"], [2.5] * 3)
    with pm.do(model, {"offset": 3.0}) as changed:
        pimc.PotentialEnergy("V", changed["q"])
    assert evaluator(changed, ["V"])(np.ones(3))[0] == pytest.approx(4.0)


class Square(DifferentiableOp):
    """It has no numba form."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 2)

    def pullback(self, inputs, outputs, cotangents):
        return [2 * inputs[0] * cotangents[0]]


def test_a_graph_that_numba_cannot_compile_samples_with_one_warning():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: Square()(x) / 2, beta=5.0, n_beads=8)
        pimc.Observable("q2", q, lambda x: x**2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = sample(model, chains=2, tune=300)
    (message,) = [str(x.message) for x in caught if "numba" in str(x.message).lower()]
    assert message.startswith("numba cannot compile this model")
    assert_matches(idata, "q2", EXACT)


def test_a_change_in_pytensor_is_not_blamed_on_the_model(monkeypatch):
    monkeypatch.setattr("pimc_sampler.graphs.native.for_linking", lambda graph: graph.renamed)
    with pytest.warns(UserWarning, match="any model with pytensor.*AttributeError.*not at fault"):
        idata = sample(harmonic.build(8), chains=2, tune=300)
    assert_matches(idata, "q2", EXACT)


def test_an_error_inside_the_compiled_graph_comes_out():
    check = pytensor.raise_op.Assert("beyond the table")
    with pm.Model() as model:
        q = pimc.RingPolymer("q", harmonic.potential, beta=5.0, n_beads=8)
        pm.Potential("checked", check(q[0], q[0] < 2.0))
    with pytest.raises(AssertionError, match="beyond the table"):
        sample(model, draws=20_000)


def test_vectorised_math_is_in_our_step_alone():
    model = paper_1d.build(32)
    ours = pimc.PMMLangevin(model=model)._setup.target._functions[0]
    theirs = evaluator(model, [model.dlogp()], mode="NUMBA")
    found = [
        any(isinstance(node.op, Vectorised) for node in function.maker.fgraph.apply_nodes)
        for function in (ours, theirs)
    ]
    assert found == [True, False]


@pytest.mark.parametrize("make", [pm.NUTS, pm.HamiltonianMC])
def test_pymcs_samplers_take_the_same_model(make):
    model = harmonic.build(8)
    assert_matches(sample(model, make(model=model), chains=2, draws=2000), "q2", EXACT)


@pytest.mark.long
@pytest.mark.both_stacks
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_takes_the_marginal(sampler):
    with two_level.build(32):
        idata = pm.sample(
            500, tune=500, chains=2, cores=1, nuts_sampler=sampler, random_seed=1, **QUIET
        )
    assert_matches(idata, "off_diagonal", TWO_LEVEL["off_diagonal"][32])


@pytest.mark.long
@pytest.mark.both_stacks
def test_initval_reaches_nutpie():
    import nutpie

    with pm.Model() as model:
        walled = lambda x: pt.switch(x > 900, (x - 1000) ** 2 / 2, np.inf)  # noqa: E731
        q = pimc.RingPolymer("q", walled, beta=5.0, n_beads=8, initval=1000.0)
        pimc.Observable("q2", q, lambda x: (x - 1000) ** 2)
    idata = nutpie.sample(nutpie.compile_pymc_model(model), chains=4, seed=1, progress_bar=False)
    assert_matches(idata, "q2", EXACT)


@pytest.mark.long
@expecting(NEGATIVE, "The mean sign")
def test_a_trace_straight_from_nutpie_has_its_signs_applied():
    import nutpie

    with pm.Model() as model:
        cone = conical_intersection
        q = pimc.MultiLevelRingPolymer("q", cone.potential, beta=16.0, n_beads=8, bead_shape=(2,))
        pimc.Observable("r2", q, cone.squared_radius)
    idata = nutpie.sample(nutpie.compile_pymc_model(model), chains=2, seed=1, progress_bar=False)
    signs, values = (idata.posterior[name].values for name in ("q_sign", "r2"))
    result = average(idata, "r2")
    assert result.mean_sign == signs.mean() < 0.9
    assert result.mean == pytest.approx(np.average(values, weights=signs))
