"""A calculator's other results come with its forces."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from ase import Atoms

import pimc_sampler as pimc
from tests.forces.test_calculators import Trap

CALL = {"draws": 12, "tune": 12, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}

pytestmark = [pytest.mark.in_numpy, pytest.mark.filterwarnings("ignore:The chains have")]


class Polar(Trap):
    """If it is `frugal`, it gives no more than it is asked for."""

    implemented_properties = ["energy", "forces", "dipole"]

    def __init__(self, frugal=False):
        super().__init__()
        self.frugal = frugal

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        if "dipole" in properties or not self.frugal:
            self.results["dipole"] = atoms.positions[-1] ** 3


def batch(frames):
    x = np.array([frame.positions for frame in frames])
    return 2.5 * np.sum(x**2, axis=(1, 2)), -5 * x, {"dipole": x[:, 0] ** 3}


def run_with(estimator, call=CALL, **options):
    with pm.Model():
        options = {"surrogate": False} | options
        q = pimc.from_ase("q", Atoms("H"), temperature=600, n_beads=4, **options)
        estimator(q)
        return pimc.run(pimc.PMMLangevin(), **call)


def dipole(q):
    pimc.CalculatorProperty("dipole", q, "dipole")


def cubes(q):
    pm.Deterministic("dipole", (q[:, 0] ** 3).mean(axis=0))


def assert_cubes(idata):
    expected = np.mean(idata.posterior["q"].values[:, :, :, 0] ** 3, axis=2)
    np.testing.assert_allclose(idata.posterior["dipole"].values, expected, rtol=1e-12)


@pytest.mark.parametrize("frugal", [False, True])
def test_it_costs_no_call(frugal):
    """The start's dipole is zero, so it is tried nearby. A frugal calculator shows what it is."""
    run_with(cubes, calculator=(plain := Polar()))
    assert_cubes(run_with(dipole, calculator=(asked := Polar(frugal))))
    assert asked.n_calls == plain.n_calls + 2 + frugal


@pytest.mark.long
def test_it_comes_from_a_batch_from_workers_and_from_an_executor():
    assert_cubes(run_with(dipole, batch=batch))
    assert_cubes(run_with(dipole, CALL | {"cores": 2}, calculator=Polar()))
    with ThreadPoolExecutor(2) as executor:
        assert_cubes(run_with(dipole, calculator=Polar, executor=executor))


@pytest.mark.long
def test_cheap_runs_do_not_ask_for_it():
    options = {"surrogate": Trap(), "call_seconds": 1e-4}
    run_with(cubes, calculator=(plain := Polar()), **options)
    assert_cubes(run_with(dipole, calculator=(asked := Polar()), **options))
    assert asked.n_calls <= plain.n_calls + 2


def test_a_result_that_is_not_there_is_refused_and_the_ring_still_serves():
    def refused(q):
        with pytest.raises(ValueError, match="property='charges' is not among the results"):
            pimc.CalculatorProperty("charges", q, "charges")
        dipole(q)

    assert_cubes(run_with(refused, calculator=Polar()))
    assert_cubes(run_with(refused, batch=batch))
    with pm.Model(), pytest.raises(ValueError, match="the ring's potential is a function"):
        dipole(pimc.RingPolymer("q", lambda x: x**2, beta=1.0, n_beads=2))
