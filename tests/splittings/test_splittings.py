"""Tunnelling splittings against transfer matrices, and what is refused or warned of."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from distributed import Client

import pimc_sampler as pimc
from examples.benchmarks.splittings import CASES, WAVENUMBER, exact
from pimc_sampler.studies.splittings import step
from pimc_sampler.studies.splittings.levels import gap_for
from tests.barriers.harness import CALL, assert_near, ring
from tests.support import linear_coupling, warnings_of

AMMONIA = "ammonia's umbrella"
SHALLOW = "quartic, V₀ = 0.5"
COUPLED = "two coupled coordinates"
DEEP = "quartic, V₀ = 2"

pytestmark = pytest.mark.in_numpy


def splitting(q, symmetry=pt.neg, **options):
    result, texts = warnings_of(pimc.tunnelling_splitting, q, symmetry, **CALL | options)
    assert texts == list(result.warnings)
    return result


def assert_exact(result, value, error=0.05):
    assert result.reached and not result.warnings, result.warnings
    assert_near(result, value)
    assert result.error <= error * result.mean


def test_the_grid_gives_the_published_splittings():
    assert exact(DEEP) == pytest.approx(4.156e-8, rel=2e-4)
    assert exact("quartic, V₀ = 1") == pytest.approx(3.420e-4, rel=2e-4)
    assert exact(SHALLOW) == pytest.approx(2.246e-2, rel=3e-4)
    assert exact(AMMONIA) / WAVENUMBER == pytest.approx(1.3610, rel=1e-4)


@pytest.mark.parametrize("gap", [1e-30, 1e-3, 3.0])
def test_the_levels_of_two_wells_and_of_three(gap):
    assert gap_for(np.log(np.tanh(gap / 2)), 2) == pytest.approx(gap)
    assert gap_for(np.log(-np.expm1(-gap) / (1 + 2 * np.exp(-gap))), 3) == pytest.approx(gap)


def test_a_tiny_splitting():
    assert_exact(splitting(CASES[DEEP].ring(), error=0.1), exact(DEEP), 0.1)


@pytest.mark.long
def test_a_tiny_splitting_costs_no_more_than_a_wide_one():
    deep, shallow = (splitting(CASES[x].ring()) for x in (DEEP, SHALLOW))
    assert_exact(deep, exact(DEEP))
    assert_exact(shallow, exact(SHALLOW))
    assert deep.calls < min(2 * shallow.calls, 10_000 * 256)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            x, marks=[pytest.mark.exhaustive] * (x not in ("a methyl rotor", AMMONIA, COUPLED))
        )
        for x in CASES
        if x not in (DEEP, SHALLOW)
    ],
)
def test_each_case(name):
    result = splitting(CASES[name].ring(), CASES[name].symmetry)
    assert_exact(result, exact(name))
    assert ("1/cm" in str(result)) == (result.unit == "hartree")


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [SHALLOW, "three wells on a circle"])
@pytest.mark.parametrize("n_switching", [0, 4])
def test_it_is_exact_where_rings_have_several_kinks(name, n_switching, monkeypatch):
    """βΔ is 2 and 1. The links are twice as long, and the switch has steps or none."""
    monkeypatch.setattr(step, "_SWITCHING", (n_switching,))
    settings = CASES[name].settings
    colder = 1.5 if name == SHALLOW else 6
    n_beads = settings["n_beads"] // 2
    q = CASES[name].ring(beta=colder * settings["beta"], n_beads=int(colder * n_beads))
    assert_near(
        splitting(q, CASES[name].symmetry, error=0.025 + 0.005 * n_switching), exact(name, n_beads)
    )


@pytest.mark.long
def test_the_bead_error_leads_to_the_quantum_limit_and_is_warned_of():
    name = COUPLED
    result = splitting(CASES[name].ring(n_beads=48), CASES[name].symmetry, error=0.03)
    assert_near(result, exact(name, 48))
    share = exact(name, 1024) / exact(name, 48)
    # The next order is a fifth of it here.
    allowed = 4 * result.bead_mcse + 0.2 * abs(result.bead_error)
    assert abs(result.bead_error - result.mean * (1 - share)) < allowed < abs(result.bead_error)
    assert "n_beads=48 puts the splitting off" in result.warnings[0]


class Umbrella:
    """Ammonia's mode along a slanted line, for the last atom, from the first or from a point."""

    axis = np.array([2.0, -1.0, 2.0]) / 3

    def __init__(self, box=None):
        self.box = box
        self.n_calls = 0

    def __call__(self, frames):
        self.n_calls += len(frames)
        x = np.array([frame.positions[1] - frame.positions[0] - [1, 1, 1] for frame in frames])
        x -= self.box * np.round(x / self.box) if self.box else 0.0
        along = x @ self.axis / (0.72 * units.Bohr)
        across = x - np.outer(x @ self.axis, self.axis)
        height = 2020 * WAVENUMBER * units.Hartree
        energies = height * (along**2 - 1) ** 2 + 8 * np.sum(across**2, axis=1)
        pull = np.outer(4 * height * along * (along**2 - 1) / (0.72 * units.Bohr), self.axis)
        return energies, np.stack([pull + 16 * across, -pull - 16 * across], axis=1)


@pytest.mark.long
@pytest.mark.parametrize("is_crystal", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_a_calculator_with_a_fixed_atom_or_a_free_centre_of_mass(is_crystal):
    atoms = Atoms("H2", [[0, 0, 0], [1.2, 0.9, 1.2]], masses=[2.49 * (1 + is_crystal)] * 2)
    if is_crystal:
        atoms.set_cell([5, 5, 5])
        atoms.pbc = True
    else:
        atoms.constraints = FixAtoms([0])
    calculator = Umbrella(5.0 * is_crystal)
    with pm.Model():
        q = pimc.from_ase("q", atoms, temperature=50, n_beads=128, batch=calculator)

    def inversion(x):  # with a shift by the lattice, and in the crystal one of all atoms
        return pt.stack([-x[0], 2 + 5.0 * is_crystal - x[1]]) + 0.3 * is_crystal

    result = splitting(q, inversion, error=0.08)
    assert_exact(result, exact(AMMONIA, 128) * units.Hartree, 0.08)
    assert result.calls == calculator.n_calls and result.unit == "eV"


@pytest.mark.long
def test_a_warm_ring_is_told_of_a_temperature_that_does():
    warm = splitting(CASES[AMMONIA].ring(temperature=300, n_beads=64))
    assert not warm.reached
    temperature, n_beads = re.search(r"too high.*ture=(\S+) .*=(\d+)", warm.warnings[0]).groups()
    cold = splitting(CASES[AMMONIA].ring(temperature=float(temperature), n_beads=int(n_beads)))
    assert_exact(cold, exact(AMMONIA, 384))
    assert_near(warm, exact(AMMONIA, 384))


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_ring_too_cold_to_see_the_upper_level_is_warned_of():
    result = splitting(CASES[SHALLOW].ring(beta=600.0, n_beads=1024))
    assert "too low" in "".join(result.warnings) and not result.reached


@pytest.mark.long
def test_wells_that_are_left_out_or_unequal_are_warned_of():
    methyl = CASES["a methyl rotor"].ring(initval=2.0)
    with pytest.raises(ValueError, match="3 equally deep wells"):
        splitting(methyl, error=0.2)
    tilted = ring(lambda x: CASES[DEEP].potential(x) + 1e-6 * x, 256, beta=60.0)
    with pytest.raises(ValueError, match="differ in depth by 1"):
        splitting(tilted, error=0.2)


@pytest.mark.long
def test_it_resumes_to_the_same_splitting(tmp_path):
    whole = splitting(CASES[DEEP].ring())
    cut = splitting(CASES[DEEP].ring(), checkpoint=tmp_path, budget=1e-3)
    assert "the budget has ended" in cut.warnings[0] and np.isinf(cut.error)
    splitting(CASES[DEEP].ring(), checkpoint=tmp_path, error=0.2)
    again = splitting(CASES[DEEP].ring(), checkpoint=tmp_path, cores=2)
    assert again.mean == pytest.approx(whole.mean, rel=1e-9) and again.calls == whole.calls
    with pytest.raises(pimc.CheckpointError, match="another ring or symmetry"):
        splitting(CASES[DEEP].ring(beta=50.0), checkpoint=tmp_path)
    with pytest.raises(pimc.CheckpointError, match="another model"):
        splitting(CASES[SHALLOW].ring(), checkpoint=tmp_path)


@pytest.mark.long
@pytest.mark.exhaustive
def test_it_is_the_same_on_a_cluster():
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        there = splitting(CASES[DEEP].ring(), executor=client)
    assert there.mean == pytest.approx(splitting(CASES[DEEP].ring()).mean, rel=1e-9)


def double_well(x):
    return pt.sum(2 * (x**2 - 4) ** 2 / 16)


def dimer(x):
    return 5 * (pt.sum((x[1] - x[0]) ** 2) - 4) ** 2


PAIR = {"bead_shape": (2, 3), "initval": [[0, 0, 0], [2, 0, 0]]}


@pytest.mark.parametrize(
    "potential, symmetry, options, message",
    [
        (lambda x: double_well(x) + 0.1 * x, pt.neg, {}, "symmetry is not one"),
        (double_well, lambda x: x, {}, "leads to no other well"),
        (lambda x: x**2, pt.neg, {}, "leads to no other well"),
        (double_well, lambda x: -(x**3) / 4, {}, "does not keep the kinetic energy"),
        (double_well, lambda x: x[::-1], {"bead_shape": (2,), "mass": [1, 2]}, "kinetic energy"),
        (double_well, lambda x: pt.stack([x, x]), {}, r"symmetry returns shape \(2,\)"),
        (double_well, pt.neg, {"n_beads": 4}, "n_beads=4 is too few"),
        (double_well, pt.neg, {"bounds": (-9, 9)}, "has walls"),
        (lambda x: -5 * pt.cos(x), lambda x: x + 2 * np.pi, {}, "give the ring its period="),
        (lambda x: -5 * pt.cos(4 * x), lambda x: x + np.pi, {"period": 2 * np.pi}, "a third well"),
        (dimer, lambda x: x[::-1], PAIR, "as a free molecule does"),
        (lambda x: (x @ x - 4) ** 2, pt.neg, {"bead_shape": (8,)}, "turn or slide freely"),
    ],
)
def test_bad_input(potential, symmetry, options, message):
    with pytest.raises(ValueError, match=message):
        splitting(ring(potential, **{"n_beads": 128, "beta": 16.0} | options), symmetry)


def test_a_free_molecule_in_a_box_is_refused_at_once():
    atoms = molecule("NH3", vacuum=5.0, pbc=True, calculator=EMT())
    with pm.Model():
        q = pimc.from_ase("q", atoms, temperature=50, n_beads=256)
    with pytest.raises(ValueError, match="as a free molecule does"):
        splitting(q, lambda x: x * [1, 1, -1], max_calls=10)


def test_several_levels_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="several levels"):
        splitting(pimc.MultiLevelRingPolymer("q", linear_coupling, beta=1.0, n_beads=4))
