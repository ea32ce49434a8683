"""Draws that are made in blocks are those that would be made singly, whatever comes between."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert

import pimc_sampler as pimc
from pimc_sampler.steps import lookahead


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        tilt = pm.Data("tilt", 0.0)
        unit = pm.Data("unit", 1.0)
        q = pimc.RingPolymer("q", lambda x: 4 * (x**2 - 1) ** 2 + tilt * x, beta=2.0, n_beads=12)
        pimc.Observable("A", q, lambda x: x * unit)
    return model


@pytest.fixture(scope="module", params=["exact", "unadjusted"])
def step(model, request):
    if request.param == "exact":
        return pimc.PMMLangevin(model=model)
    return pimc.NormalModeLangevin(step_size=0.1, n_steps=3, model=model)


def history(step, model, meddle=lambda number, point: point, draws=900):
    pm.set_data({"tilt": 0.0, "unit": 1.0}, model=model)
    step.begin_chain(np.random.default_rng(1))
    point = model.initial_point()
    rows = []
    for number in range(draws):
        if number == 430:
            step.stop_tuning()
        point, (stats,) = step.step(meddle(number, point))
        rows.append(np.concatenate([point["q"], *(stats[x] for x in sorted(stats))], axis=None))
    return np.array(rows)


def meddler(step, model):
    def meddle(number, point):
        if number in (200, 600):
            pm.set_data({"tilt": number / 1000}, model=model)
        if number == 650:
            pm.set_data({"unit": 2.0}, model=model)
        return {"q": -point["q"]} if number in (310, 777) else point

    return meddle


@pytest.mark.parametrize("disturbed", [False, True])
def test_blocks_are_single_draws_to_the_last_bit(step, model, disturbed, monkeypatch):
    options = {"meddle": meddler(step, model)} if disturbed else {}
    counts = []
    make = step._make
    monkeypatch.setattr(step, "_make", lambda *x: counts.append(x[1]) or make(*x), raising=False)
    in_blocks = history(step, model, **options)
    assert len(counts) < 150
    monkeypatch.setattr(lookahead, "_MOST_DRAWS", 1)
    np.testing.assert_array_equal(in_blocks, history(step, model, **options))


def test_a_state_that_is_asked_for_within_a_block_is_that_of_the_last_draw(step, model):
    def resume(number, point):
        if number in (500, 801):
            step.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
        if number % 97 == 96:
            cloudpickle.dumps(step.sampling_state)
        return point

    np.testing.assert_array_equal(history(step, model, resume), history(step, model))


def test_a_failure_within_a_block_comes_at_its_own_draw(monkeypatch):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: x**2 / 2, beta=1.0, n_beads=4)
        pm.Potential("check", Assert("too far")(1e-9 * q.sum(), pt.all(q < 4.3)))
        step = pimc.PMMLangevin()

    def draws_before_it():
        step.begin_chain(np.random.default_rng(1))
        point = model.initial_point()
        count = 0
        step.stop_tuning()
        with pytest.raises(AssertionError, match="too far"):
            while True:
                point = step.step(point)[0]
                count = count + 1
        return count

    count = draws_before_it()
    monkeypatch.setattr(lookahead, "_MOST_DRAWS", 1)
    assert count == draws_before_it() > 100


def test_statistics_come_whole_through_a_workers_pipe(step, model):
    history(step, model, draws=500)
    (stats,) = step.step({"q": step._last})[1]
    del stats["model_logp"]  # as PyMC does in a compound step
    np.testing.assert_equal(pickle.loads(pickle.dumps(stats)), dict(stats))
