import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_sampler.methods.multiple_time_steps.integrator import Integrator, Trajectory, on_modes
from tests.multiple_time_steps import systems
from tests.runs.harness import assert_same_draws


def warmed(model, draws, **others):
    step = pimc.PMMLangevin(model=model)
    point = model.initial_point() | others
    step.begin_chain(np.random.default_rng(1))
    for _ in range(draws):
        point, _ = step.step(point)
    return step._transition.chain, step._transition.split.forces


def solid_from_a_graph(**settings):
    atoms = systems.morse_solid()[0]
    pairs = pimc.pair_potential(lambda r: 9 * pt.exp(-r), box=atoms.cell, cutoff=3.6)
    with pm.Model() as model:
        pimc.RingPolymer(
            "q",
            pairs,
            beta=30.0,
            hbar=0.05,
            n_beads=4,
            bead_shape=(32, 3),
            initval=atoms.positions,
            **settings,
        )
    return model


def solid_from_a_calculator(**settings):
    return systems.model_of(systems.morse_solid()[0], 4, batch=systems.morse_forces, **settings)


@pytest.mark.long
@pytest.mark.parametrize("build", [solid_from_a_calculator, solid_from_a_graph])
def test_in_a_sheared_cell_the_parts_have_the_chains_own_force(build):
    cell = {
        "q_log_volume": np.log(610.0),
        "q_cell_shape": np.array([0.02, -0.01, 0.03, 0.02, -0.02]),
    }
    chain, parts = warmed(build(pressure=0.01, barostat="flexible"), 40, **cell)
    np.testing.assert_allclose(on_modes(parts.true, chain.modes, 4)[1], chain.force, atol=1e-5)
    if build is solid_from_a_calculator:
        missed = on_modes(parts.cheap, chain.modes, 4)[1] - chain.force
        assert np.linalg.norm(missed) < 0.02 * np.linalg.norm(chain.force)


@pytest.mark.parametrize(("n_contracted", "n_inner"), [(8, 0), (8, 2), (3, 0), (1, 2)])
def test_a_trajectory_retraces_its_way(n_contracted, n_inner):
    cheap = systems.OneAtATime(systems.Crystal(), 0.7)
    chain, parts = warmed(systems.Crystal().model(surrogate=cheap), 5)
    start = chain.modes.copy()
    plan = Trajectory(0.5, 3, n_contracted, n_inner, 1.0)
    errors = []
    for _ in range(2):
        errors.append(next(Integrator(chain, plan, parts.cheap, parts.true)._legs(3))[0])
        chain.velocity *= -1
    np.testing.assert_allclose(chain.modes, start, atol=1e-10)
    assert errors[0] == pytest.approx(-errors[1]) and abs(errors[0]) > 1e-4


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains have")
@pytest.mark.parametrize(
    "stop", [30, *(pytest.param(x, marks=pytest.mark.exhaustive) for x in (12, 50))]
)
def test_a_run_resumes_bit_for_bit_before_a_fit_between_two_and_after_warm_up(stop, tmp_path):
    call = {"tune": 40, "draws": 25, "chains": 1, "random_seed": 1, "progressbar": False}
    whole = pimc.run(pimc.PMMLangevin(model=systems.Crystal().model()), **call)
    step = pimc.PMMLangevin(model=systems.Crystal().model())
    made = []
    take_step = step.step

    def interrupting(point):
        if len(made) == stop:
            raise KeyboardInterrupt
        made.append(point)
        return take_step(point)

    step.step = interrupting
    call = call | {"checkpoint": tmp_path, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        pimc.run(step, **call)
    assert_same_draws(pimc.run(pimc.PMMLangevin(model=systems.Crystal().model()), **call), whole)
