"""Nothing that checks or records moves the chain."""

import numpy as np
import pymc as pm
import pytest
from ase import Atoms

import pimc_sampler as pimc
from pimc_models import paper_1d
from pimc_sampler.catalogue import RECORDERS
from pimc_sampler.steps import assembly
from tests.multiple_time_steps.systems import Crystal
from tests.promises.stored_runs import Trap, at_pressure, two_bosons


def with_a_ledge():
    with pm.Model():
        pimc.RingPolymer("q", lambda x: x**2 / 2 + 0.3 * (x > 0), beta=2.0, n_beads=4)
        return pimc.PMMLangevin()


def with_a_calculator():
    with pm.Model():
        q = pimc.from_ase(
            "q", Atoms("H", calculator=Trap()), temperature=600, n_beads=2, surrogate=False
        )
        pimc.KineticEnergy("K", q)
        return pimc.PMMLangevin()


STEPS = {
    "jumps and rays": lambda: pimc.PMMLangevin(model=paper_1d.build(32)),
    "a calculator": with_a_calculator,
    "a ledge": with_a_ledge,
    "many atoms": lambda: pimc.PMMLangevin(model=Crystal().model(4)),
    "pressure": lambda: at_pressure()[0],
    "bosons": lambda: two_bosons()[0],
}


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[pytest.mark.long] * (i > 0)) for i, x in enumerate(STEPS)]
)
def test_the_draws_are_the_same_without_any_recorder(kind, monkeypatch):
    def run():
        call = {"draws": 60, "tune": 60, "chains": 1, "random_seed": 1, "progressbar": False}
        return pimc.run(STEPS[kind](), **call)

    recorded = run()
    monkeypatch.setattr(assembly, "RECORDERS", [])
    bare = run()
    assert len(bare.sample_stats) < len(recorded.sample_stats)
    np.testing.assert_array_equal(bare.posterior["q"], recorded.posterior["q"])


def test_no_two_parts_save_under_one_name():
    names = [recorder.name for recorder in RECORDERS]
    assert len({*names, "chain", "step", "warmup", "splitting"}) == len(names) + 4
