"""The ways in which electronic-structure codes tell of a calculation that did not converge."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from ase import Atoms
from ase.calculators.genericfileio import BaseProfile
from ase.calculators.mixing import SumCalculator

import pimc_sampler as pimc
from pimc_sampler.ring.variables import ring_of
from tests.forces.test_calculators import Trap, briefly, failing_beyond, trap
from tests.support import FEW_BEADS, complaints, expecting, warnings_of


class ConvergenceError(Exception):
    pass


class KohnShamError(ConvergenceError):
    pass


@pytest.mark.long
@expecting(FEW_BEADS)
def test_a_failure_to_converge_is_a_rejection():
    idata = briefly(trap(failing_beyond(0.15)))
    assert idata.posterior["q"].values[..., 0].max() <= 0.15
    assert idata.sample_stats["failed_calculations"].sum() > 8
    assert "calculations that failed" in warnings_of(pimc.thermal_average, idata, "K")[0].widenings
    assert not complaints(briefly(trap(failing_beyond(0.6))), "K")
    with pytest.raises(ValueError, match="fails at its start.*SCFError: no convergence"):
        briefly(trap(failing_beyond(-1)))


@pytest.mark.long
def test_the_error_holds_the_part_that_failures_cut_off():
    with pm.Model() as model:
        options = {"calculator": failing_beyond(0.1), "surrogate": False}
        q = pimc.from_ase("q", Atoms("H"), temperature=300, n_beads=1, **options)
        pimc.Observable("x", q, lambda x: x[0, 0])
    result = warnings_of(pimc.thermal_average, briefly(model, draws=2000), "x")[0]
    assert abs(result.mean) < 2 * result.error and "calculations that failed" in result.widenings


def assert_fails_beyond_its_reach(calculator, reason):
    forces = ring_of(trap(calculator)["q"]).forces
    energies = [forces.calculate(np.array([[[x, 0, 0]]]))[0][0] for x in (0.0, 0.2, 0.1)]
    np.testing.assert_allclose(energies, [0, np.nan, 0.025])
    assert forces.failures()[0] == 1 and reason in forces.failures()[1]


def test_the_bad_exit_of_a_program_is_a_failure(tmp_path):
    class Profile(BaseProfile):
        version = None

        def get_calculator_command(self, inputfile):
            return ["-c", "raise SystemExit(2)"]

    with pytest.raises(subprocess.CalledProcessError) as raised:
        Profile(f'"{sys.executable}"').run(tmp_path, None, "output")
    assert_fails_beyond_its_reach(failing_beyond(0.15, raised.value), "exit status 2")


def test_a_codes_own_error_of_convergence_is_a_failure():
    assert_fails_beyond_its_reach(failing_beyond(0.15, KohnShamError()), "KohnShamError")


def flagging(has_converged):
    def change(x, energy):
        calculator.converged = has_converged(x)
        return {}

    calculator = Trap(change)
    return calculator


def test_a_flag_like_vasps_is_a_failure():
    assert_fails_beyond_its_reach(flagging(lambda x: x[0] < 0.15), "not converged")
    wrapped = SumCalculator([flagging(lambda x: bool(x[0] < 0.15))])
    assert_fails_beyond_its_reach(wrapped, "not converged")
    with pytest.raises(ValueError, match="fails at its start.*not converged.*nelm"):
        pimc.PMMLangevin(model=trap(flagging(lambda x: False)))


def test_any_other_failure_ends_the_run_with_its_draws_kept(tmp_path):
    def change(x, energy):
        return {"energy": energy} if calculator.n_calls < 2000 else {}["the licence"]

    calculator = Trap(change)
    step = pimc.PMMLangevin(model=trap(calculator))
    with pytest.raises(KeyError, match="licence"):
        pimc.run(step, tune=20, chains=1, cores=1, checkpoint=tmp_path, progressbar=False)
    assert pimc.load_run(tmp_path).posterior.sizes["draw"] > 10
