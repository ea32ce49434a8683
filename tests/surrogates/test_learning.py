"""What learning costs, who shares it, and what it survives."""

import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from ase import Atoms
from ase.calculators.calculator import SCFError
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator

import pimc_sampler as pimc
from examples.benchmarks.black_boxes import KT, N_BEADS, Case, Diatomic, model_of
from pimc_sampler.methods.surrogate_transitions import summary
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.sampler.protocol import describe
from tests.runs.harness import CALL, assert_same_draws
from tests.support import FEW_BEADS, FEW_SAMPLES, assert_within, average, expecting
from tests.surrogates.test_estimates import BOND, last_record, remarks

BRIEF = CALL | {"draws": 8}
QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
KILLED = """
import os, sys, pimc_sampler as pimc
from tests.surrogates.test_learning import BOND, BRIEF, Case, Diatomic, model_of

class Doomed(Diatomic):
    def __call__(self, frames):
        if self.n_calls > 90:
            os.kill(os.getpid(), 9)
        return super().__call__(frames)

pimc.run(pimc.PMMLangevin(model=model_of(Case(Doomed(BOND), {}))), checkpoint=sys.argv[1], **BRIEF)
"""


def step_on(system, **options):
    return pimc.PMMLangevin(model=model_of(Case(system, options)))


@pytest.mark.in_numpy
@pytest.mark.long
def test_chains_share_one_model_and_a_second_run_pays_nothing_for_it():
    bond = Diatomic(BOND)
    step = step_on(bond, call_seconds=2e-4, n_beads=2)
    idata = pimc.run(step, **BRIEF)
    learnt = last_record(idata).n_learnt
    assert learnt < bond.n_calls < 2 * learnt
    bond.n_calls = 0
    assert_same_draws(pimc.run(step, **BRIEF), idata)
    assert bond.n_calls < learnt


@pytest.mark.long
@pytest.mark.both_stacks
def test_it_resumes_bit_for_bit_after_a_kill(tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED, str(tmp_path)], check=False)
    assert killed.returncode == -signal.SIGKILL
    bonds = Diatomic(BOND), Diatomic(BOND)
    resumed = pimc.run(step_on(bonds[0]), checkpoint=tmp_path, **BRIEF)
    assert_same_draws(resumed, pimc.run(step_on(bonds[1]), **BRIEF))
    assert bonds[0].n_calls < bonds[1].n_calls - 50

    # The chains hold their model themselves, and workers get it with them.
    (tmp_path / "learnt-0.npz").unlink()
    longer = BRIEF | {"draws": 12, "cores": 2}
    extended = pimc.run(step_on(bonds[0]), checkpoint=tmp_path, **longer)
    assert_same_draws(extended, pimc.run(step_on(bonds[1]), **longer))


@pytest.mark.long
@expecting("A calculation failed to converge")
def test_failed_calculations_are_left_out():
    class Fickle(Diatomic):
        def __call__(self, frames):
            if any(int(1e6 * x.get_distance(0, 1)) % 40 == 7 for x in frames):
                raise SCFError("no convergence")
            return super().__call__(frames)

    bond = Fickle(BOND)
    idata = pimc.run(step_on(bond), **CALL | {"draws": 100})
    assert last_record(idata).verdict == summary.KEPT
    assert idata.sample_stats["failed_calculations"].any()
    # These failures strike at random, so the mean is right even without the allowance for them.
    result = average(idata, "K")
    own_error = result.mcse / result.widenings["calculations that failed"]
    assert_within(replace(result, mcse=own_error), bond.exact()["K"])


def calls_of_learning(folder):
    return [np.load(x)["training/n_calls"].item() for x in folder.glob("*/learnt-0.npz")]


@pytest.mark.long
@pytest.mark.exhaustive
@expecting(FEW_BEADS, FEW_SAMPLES)
def test_an_isotope_effect_learns_once(tmp_path):
    bond = Diatomic(BOND)
    masses = [15.999, 2.014]
    q = model_of(Case(bond, {}))["q"]
    effect = pimc.isotope_effect(q, masses, draws=50, checkpoint=tmp_path, **QUIET)
    assert len(set(calls_of_learning(tmp_path))) == 1
    assert bond.n_calls < 250 + 1.6 * len(effect.points) * 2 * 50 * N_BEADS

    # ln Z is the integral of βK over ln μ, where μ is the reduced mass.
    ends = [np.log(np.prod(x) / np.sum(x)) for x in (bond.start.get_masses(), masses)]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    reduced = np.exp(np.mean(ends) + np.diff(ends) * nodes / 2)
    kinetic = np.array([bond.exact([2 * x, 2 * x])["K"] for x in reduced])
    exact = weights @ (kinetic / KT - 3) * np.diff(ends).item() / 2
    assert abs(effect.reduced - exact) < 4 * effect.error < 0.02


@pytest.mark.long
@pytest.mark.exhaustive
def test_converge_learns_once_and_needs_few_draws(tmp_path):
    bond = Diatomic(BOND)
    result = pimc.converge(
        lambda n: model_of(Case(bond, {}), n), "K", error=7e-4, checkpoint=tmp_path, **QUIET
    )
    counts = calls_of_learning(tmp_path)
    assert len(counts) > 1 and len(set(counts)) == 1
    assert result.reached and result.draws < 200
    coarse, fine = (bond.exact(n_beads=n)["K"] for n in (16, 32))
    assert abs(result.mean - (4 * fine - coarse) / 3) < 4 * result.error


@pytest.mark.long
def test_a_chain_that_starts_in_another_basin_keeps_it():
    """The model knows nothing there, and its wall would drag the chain over the barrier."""
    wells = Diatomic(lambda r: 40 * ((r - 1.1) * (r - 2.6)) ** 2)
    model = model_of(Case(wells, {}))
    other = np.tile([[0, 0, 0], [2.6, 0, 0]], (N_BEADS, 1, 1))
    call = BRIEF | {"initvals": [{}, {"q": other}], "compute_convergence_checks": False}
    idata = pm.sample(step=pimc.PMMLangevin(model=model), model=model, **call)
    np.testing.assert_allclose(idata.posterior["u"].mean("draw"), [1.1, 2.6], atol=0.05)


@pytest.mark.in_numpy
def test_the_cost_of_a_call_decides_whether_to_learn_and_the_report_checks_it():
    step = step_on(Diatomic(BOND), call_seconds=1e-9)
    assert describe(step).learn is None
    assert "planned for 1e-09 s" in remarks(pimc.run(step, **BRIEF | {"tune": 5}))


def test_the_default_cost_follows_the_kind_and_the_size():
    def seconds(n_atoms, **options):
        atoms = Atoms("Cu" * n_atoms, 2.5 * np.arange(3 * n_atoms).reshape(-1, 3))
        with pm.Model():
            q = pimc.from_ase("q", atoms, temperature=300, n_beads=2, **options)
        return ring_of(q).forces.potential.call_seconds

    class Vasp(EMT):
        pass

    assert 1e-4 < seconds(2, calculator=EMT) < seconds(50, calculator=EMT()) < 0.1
    assert seconds(2, calculator=SumCalculator([EMT(), Vasp()])) > 1
    assert seconds(2, calculator=EMT, call_seconds=7) == 7
    for wrong in (0, -1.0, np.nan, "slow"):
        with pytest.raises((ValueError, TypeError), match="call_seconds="):
            seconds(2, calculator=EMT, call_seconds=wrong)
