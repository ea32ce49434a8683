"""The ways in which electronic-structure codes tell of a calculation that did not converge."""

import subprocess
import sys

import numpy as np
import pytest
from ase.calculators.genericfileio import BaseProfile
from ase.calculators.mixing import SumCalculator

import pimc_sampler as pimc
from pimc_sampler.model.variables import ring_of
from tests.forces.test_calculators import Trap, briefly, failing_beyond, trap
from tests.support import complaints


class ConvergenceError(Exception):
    pass


class KohnShamError(ConvergenceError):
    pass


def assert_cut_off(calculator):
    idata = briefly(trap(calculator), chains=1, tune=40, draws=150)
    assert idata.posterior["q"].values[..., 0].max() <= 0.15
    assert idata.sample_stats["failed_calculations"].sum() > 8
    assert any("cuts off part" in text for text in complaints(idata, "K"))


def test_a_failure_to_converge_is_a_rejection():
    assert_cut_off(failing_beyond(0.15))
    assert not complaints(briefly(trap(failing_beyond(0.6))), "K")
    with pytest.raises(ValueError, match="fails at its start.*SCFError: no convergence"):
        briefly(trap(failing_beyond(-1)))


def test_so_is_the_bad_exit_of_a_program(tmp_path):
    class Profile(BaseProfile):
        version = None

        def get_calculator_command(self, inputfile):
            return ["-c", "raise SystemExit(2)"]

    with pytest.raises(subprocess.CalledProcessError) as raised:
        Profile(f'"{sys.executable}"').run(tmp_path, None, "output")
    assert_cut_off(failing_beyond(0.15, raised.value))


def test_so_is_an_error_of_the_codes_own():
    assert_cut_off(failing_beyond(0.15, KohnShamError()))


def flagging(has_converged):
    def change(x, energy):
        calculator.converged = has_converged(x)
        return {}

    calculator = Trap(change)
    return calculator


def test_so_is_a_flag_like_vasps():
    assert_cut_off(flagging(lambda x: x[0] <= 0.15))


def test_the_flag_is_seen_through_a_wrapper_unless_it_is_always_down():
    points = np.multiply.outer([[0.0], [0.2]], [[1.0, 0, 0]])
    for has_converged, expected in ((lambda x: bool(x[0] < 0.1), np.nan), (lambda x: False, 0.1)):
        forces = ring_of(trap(SumCalculator([flagging(has_converged)]))["q"]).forces
        np.testing.assert_allclose([forces.calculate(x)[0][0] for x in points], [0, expected])


def test_any_other_failure_ends_the_run_with_its_draws_kept(tmp_path):
    def change(x, energy):
        return {"energy": energy} if calculator.n_calls < 2000 else {}["the licence"]

    calculator = Trap(change)
    step = pimc.PMMLangevin(model=trap(calculator))
    with pytest.raises(KeyError, match="licence"):
        pimc.run(step, tune=20, chains=1, cores=1, checkpoint=tmp_path, progressbar=False)
    assert pimc.load_run(tmp_path).posterior.sizes["draw"] > 10
