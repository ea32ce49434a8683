"""A run goes on under a release that has more options, statistics, variables and state."""

import numpy as np
import pymc as pm
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic
from tests.runs.harness import CALL, assert_same_draws
from tests.support import assert_matches


class PMMLangevin(pimc.PMMLangevin):
    """The same kernel, with one more option and one more statistic."""

    def _compile(self, springs, **settings):
        super()._compile(springs, **settings, novelty=3)

    def _tuned(self):
        return {"novelty": 3.0, **super()._tuned()}


def later_step(new_state):
    with harmonic.build(8) as model:
        pm.Deterministic("q_pimc_sum", model["q"].sum())
        pm.Data("q_pimc_constant", 1.0)
        step = PMMLangevin()
    if new_state:
        save = step._save
        step._save = lambda: save() | {"novelty": np.array(1.0)}
    return step


@pytest.fixture(scope="module")
def step():
    return pimc.PMMLangevin(model=harmonic.build(8))


def test_new_names_leave_the_draws_as_they_would_have_been(step, tmp_path):
    pimc.run(step, draws=20, checkpoint=tmp_path, **CALL)
    extended = pimc.run(later_step(False), draws=50, checkpoint=tmp_path, **CALL)
    assert_same_draws(extended, pimc.run(step, draws=50, **CALL))


def test_a_new_state_warms_up_again_once(step, tmp_path):
    later = later_step(True)
    results = []
    for folder, lengths in (("whole", [4000]), ("in parts", [30, 4000])):
        stored = pimc.run(step, draws=20, checkpoint=tmp_path / folder, **CALL)
        runs = [pimc.run(later, draws=n, checkpoint=tmp_path / folder, **CALL) for n in lengths]
        results.append(runs[-1])
    assert_same_draws(*results)
    assert_same_draws(results[0].isel(draw=slice(20)), stored)
    assert_matches(results[0], "q2", harmonic.exact(5.0, 8))
    assert not np.ptp(results[0].sample_stats["step_size"].values[:, 20:], axis=1).any()


def test_a_statistic_that_is_no_longer_made_is_left_blank(tmp_path):
    later = later_step(False)
    pimc.run(later, draws=20, checkpoint=tmp_path, **CALL)
    del later.stats_dtypes_shapes["novelty"]
    novelty = pimc.run(later, draws=30, checkpoint=tmp_path, **CALL).sample_stats["novelty"]
    np.testing.assert_array_equal(novelty, [[3.0] * 20 + [np.nan] * 10] * 2)


def test_a_new_estimator_is_still_another_model(step, tmp_path):
    pimc.run(step, draws=20, checkpoint=tmp_path, **CALL)
    with harmonic.build(8) as model, pytest.raises(pimc.CheckpointError, match="other variables"):
        pimc.PotentialEnergy("V", model["q"])
        pimc.run(pimc.PMMLangevin(), draws=30, checkpoint=tmp_path, **CALL)
