from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.constraints import FixAtoms

import pimc_sampler as pimc
from examples import hydrogen_exchange
from pimc_models import harmonic
from tests.forces.test_calculators import Trap
from tests.support import FEW_BEADS, dense_springs, expecting

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
pytestmark = expecting(FEW_BEADS)


def log_z(beta, n_beads, frequency):
    """Of an oscillator."""
    springs = dense_springs(n_beads, beta) + frequency**2 * np.eye(n_beads)
    return -np.linalg.slogdet(springs * (beta / n_beads) ** 2)[1] / 2


def assert_agrees(mean, error, exact, precision=0.02):
    assert abs(mean - exact) <= 4 * error <= 4 * precision * abs(exact), (mean, error, exact)


def oscillator(n_beads, **options):
    with pm.Model():
        return pimc.RingPolymer("q", harmonic.potential, beta=8.0, n_beads=n_beads, **options)


@pytest.mark.long
@pytest.mark.parametrize(("n_beads", "exact"), [(8, 1.0805666), (32, 1.1680816)])
def test_the_oscillator_and_its_checkpoint(n_beads, exact, tmp_path, capsys):
    result = pimc.isotope_effect(oscillator(n_beads), 2.0, checkpoint=tmp_path, **QUIET)
    assert_agrees(result.mean, result.error, exact, 1e-3)
    assert result.mean - result.reduced == pytest.approx(np.log(2) / 2)
    assert result.bead_error == pytest.approx(exact - 1.1747370, rel=0.25)
    with ThreadPoolExecutor(2) as executor:
        again = pimc.isotope_effect(
            oscillator(n_beads), 2.0, checkpoint=tmp_path, executor=executor
        )
    assert again == result and "ln(Z′/Z) = 1." in str(again)
    with pytest.raises(pimc.CheckpointError):
        pimc.isotope_effect(oscillator(n_beads), 3.0, checkpoint=tmp_path, **QUIET)


@pytest.mark.exhaustive
@pytest.mark.long
def test_the_free_energy_through_a_calculator_with_a_fixed_atom():
    with pm.Model():
        atoms = Atoms("CuH", [[3, 0, 0], [0, 0, 0]], constraint=FixAtoms([0]), calculator=Trap())
        q = pimc.from_ase("q", atoms, temperature=600, n_beads=4)
    # Control variates are used only from 100 effective samples, which 100 draws seldom give.
    result = pimc.quantum_free_energy(q, draws=400, tune=100, **QUIET)
    beta = 1 / (600 * 8.617333e-5)
    quantum = 0.06465415 * np.sqrt(5 / 1.008)
    exact = -3 * (log_z(beta, 4, quantum) + np.log(beta * quantum)) / beta
    assert_agrees(result.mean, result.error, exact, 0.002)
    assert result.unit == "eV"


@pytest.mark.long
@pytest.mark.exhaustive
def test_two_levels_and_the_fourth_order_action():
    """Levels with a constant coupling leave the oscillator's ratio as it is."""
    with pm.Model():
        q = pimc.MultiLevelRingPolymer(
            "q", lambda x: [[x**2 / 2, 0.3], [0.3, x**2 / 2 + 0.2]], beta=8.0, n_beads=32
        )
    result = pimc.isotope_effect(q, 2.0, **QUIET)
    assert_agrees(result.mean, result.error, 1.1680816)
    result = pimc.isotope_effect(oscillator(64, action="suzuki_chin"), 2.0, **QUIET)
    assert_agrees(result.mean, result.error, 1.1747370)


@pytest.mark.long
@pytest.mark.parametrize(
    ("temperature", "exact"), [(300, (1.20390, 2.61118)), (1000, (0.26190, 0.54878))]
)
@pytest.mark.exhaustive
def test_hydrogen(temperature, exact):
    effects = hydrogen_exchange.effects(temperature, draws=20_000, **QUIET)
    for result, value in zip(effects, exact, strict=True):
        error = np.hypot(result.error, 0.05 * result.bead_error)
        assert_agrees(result.reduced - result.bead_error, error, value, 0.005)


def test_refusals():
    with pm.Model():
        k = pm.HalfNormal("k")
        tied = pimc.RingPolymer("q", lambda x: k * pt.sum(x**2), beta=1.0, n_beads=2)
        with pytest.raises(ValueError, match="tied to \\['k'\\]"):
            pimc.isotope_effect(tied, 2.0)
    for mass in (-1.0, [1.0, 2.0], np.nan):
        with pytest.raises(ValueError, match="mass="):
            pimc.isotope_effect(oscillator(2), mass)
    assert pimc.isotope_effect(oscillator(2), 1.0).mean == 0
