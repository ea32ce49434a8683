"""Warm-up's rules, on errors that are made up to follow a known law."""

import numpy as np
import pytest

from pimc_sampler.methods.multiple_time_steps.integrator import TrajectoryResult
from pimc_sampler.methods.multiple_time_steps.tuning import SplitTuning
from pimc_sampler.sampler.chain import Outcome


def tuned(floor, seed, cheap_share=0.97):
    """The inner and outer steps' errors have a spread of 0.3 at steps of 0.6 and 2."""
    rng = np.random.default_rng(seed)
    tuning = SplitTuning(32, 0.8, may_contract=True)
    force = 16 / (1 + np.arange(32.0)[:, None])
    tuning.note_forces(force, cheap_share * force, afresh=True)
    tuning.begin(0.1)
    for _ in range(600):
        plan = tuning.next()
        inner = (
            rng.normal(0, 0.3 * (plan.step / (2 * plan.n_inner) / 0.6) ** 2) if plan.n_inner else 0
        )
        rest = rng.normal(0, np.hypot(floor(plan), 0.3 * (plan.step / 2) ** 2))
        tuning.observe(plan, TrajectoryResult(Outcome(0, 0, 1, inner + rest, 0, 0), 0, inner, []))
    return tuning.long()


@pytest.mark.parametrize("floor", [0.0, 0.5, 1.0])
def test_noise_that_no_step_can_cure_does_not_shrink_the_steps(floor):
    for seed in range(5):
        plan = tuned(lambda _: floor, seed)
        assert 1.7 < plan.step < 4 and 0.3 < plan.step / (2 * plan.n_inner) < 0.75
        assert plan.n_contracted == 1


def test_a_contraction_that_fails_for_no_foreseen_reason_is_given_up():
    for seed in range(5):
        assert tuned(lambda plan: 100.0 * (plan.n_contracted < 7), seed).n_contracted >= 7


@pytest.mark.parametrize("cheap_share", [0.1, -1.0, np.nan])
def test_poor_cheap_forces_are_dropped(cheap_share):
    plan = tuned(lambda _: 0.0, 0, cheap_share)
    assert not plan.n_inner and plan.n_contracted == 32
