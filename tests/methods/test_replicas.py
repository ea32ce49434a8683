from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_sampler.methods.replicas import ladder as replicas
from tests.runs.harness import CALL, assert_same_draws
from tests.support import assert_matches, complaints, sample


def barrier(x):
    return 25 * (x**2 - 1) ** 2 + 0.5 * x


@pytest.fixture(scope="module")
def model():
    """A reflection spreads the double well over all twelve coordinates."""
    mirror = np.eye(12) - 2 * np.outer(*[np.ones(12) / np.sqrt(12)] * 2)

    def potential(x):
        y = mirror @ x
        return barrier(y[0]) + pt.sum(np.linspace(5, 60, 11) * y[1:] ** 2)

    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", potential, beta=1.0, n_beads=8, mass=30.0, bead_shape=(12,), initval=mirror[0]
        )
        pimc.Observable("left", q, lambda x: pt.sigmoid(-20 * (mirror[0] @ x)))
        pimc.Observable("bath", q, lambda x: (mirror[1] @ x) ** 2)
    return model


def assert_exact(idata):
    settings = {"beta": 1.0, "n_beads": 8, "mass": 30.0, "interval": (-2, 2)}
    left = pimc.exact_average(barrier, lambda x: pt.sigmoid(-20 * x), **settings)
    assert_matches(idata, "left", left)
    assert_matches(idata, "bath", pimc.exact_average(lambda x: 5 * x**2, pt.square, **settings))


@pytest.mark.long
def test_a_well_behind_25_kt(model, tmp_path):
    unaided = partial(pimc.PMMLangevin, find_wells=False, model=model)
    assert sample(model, unaided()).posterior["left"].max() < 0.01
    idata = sample(model, unaided(replicas=8), draws=5000)
    assert_exact(idata)
    assert not complaints(idata, "left")
    text = pimc.report(idata, tmp_path / "report.html").read_text("utf-8")
    assert "round trips" in text and "swap rates" in text


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_broken_swap_is_caught(model, monkeypatch):
    ratio = replicas.swap_log_ratio
    monkeypatch.setattr(replicas, "swap_log_ratio", lambda *arguments: -ratio(*arguments))
    with pytest.raises(AssertionError):
        assert_exact(sample(model, pimc.PMMLangevin(replicas=8, model=model), draws=2000))


@pytest.mark.long
@pytest.mark.both_stacks
def test_no_round_trip_is_warned_of(model):
    idata = sample(model, pimc.PMMLangevin(replicas=24, model=model), tune=5, draws=10)
    assert any("no round trips" in text for text in complaints(idata, "left"))


@pytest.mark.long
def test_replicas_resume_bit_for_bit(model, tmp_path):
    step = pimc.PMMLangevin(replicas=3, model=model)
    pimc.run(step, draws=30, checkpoint=tmp_path, **CALL)
    resumed = pimc.run(step, draws=60, checkpoint=tmp_path, **CALL | {"cores": 2})
    assert_same_draws(resumed, pimc.run(step, draws=60, **CALL))
    same = sample(model, step, draws=60, tune=100, chains=2, cores=2)
    np.testing.assert_array_equal(same.posterior["q"], resumed.posterior["q"])


@pytest.mark.long
def test_replicas_of_a_model_with_data_resume_bit_for_bit(tmp_path):
    with pm.Model():
        height = pm.Data("height", 3.0)
        pimc.RingPolymer("q", lambda x: height * (x**2 - 1) ** 2, beta=1.0, n_beads=8)
        step = pimc.PMMLangevin(replicas=3)
    for draws in range(10, 70, 10):
        resumed = pimc.run(step, draws=draws, checkpoint=tmp_path, **CALL)
    assert_same_draws(resumed, pimc.run(step, draws=60, **CALL))


def test_replicas_are_refused_where_they_are_not_exact(model):
    with pytest.raises(ValueError, match="metropolis=False"):
        pimc.PMMLangevin(replicas=2, metropolis=False, step_size=0.1, model=model)
    with pm.Model():
        centre = pm.Normal("centre")
        pimc.RingPolymer("q", lambda x: (x - centre) ** 2, beta=1.0, n_beads=4)
        with pytest.raises(ValueError, match="centre"):
            pimc.PMMLangevin(replicas=2)
