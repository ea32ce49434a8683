"""Coupled coordinates, crystals and molecules: the right averages, for far fewer forces."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from scipy.stats import ortho_group

import pimc_sampler as pimc
from examples.benchmarks import coupled, coupled_systems
from pimc_models import morse_oh
from pimc_sampler.analysis.estimates import estimate
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.mapped.statistics import jumps_of
from tests.support import FEW_BEADS, RELAXING, assert_within, average, expecting

pytestmark = [pytest.mark.long, expecting(FEW_BEADS)]
CALL = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
# The energy and the heat capacity, from transfer matrices at N = 64.
EXACT = {2: (14.26632, 5.4827), 10: (44.82403, 9.1022), 90: (376.42722, 62.3047)}
SOFT_MODE = 0.461981


def run(model, **options):
    return pimc.run(pimc.PMMLangevin(model=model), **CALL | options)


def heat_capacity(idata, _, **options):
    return pimc.heat_capacity(idata, **options)


def assert_tightened(idata, name, gain, function=average):
    """The mapped value agrees with the plain mean of the same draws."""
    mapped, plain = (function(idata, name, control_variates=x) for x in (True, False))
    assert np.all(abs(mapped.mean - plain.mean) <= 4 * plain.mcse), (mapped, plain)
    assert np.median(mapped.gain) > gain, mapped
    return mapped


@pytest.mark.parametrize(
    "size",
    [
        2,
        pytest.param(10, marks=pytest.mark.both_stacks),
        pytest.param(90, marks=pytest.mark.exhaustive),
    ],
)
def test_coupled_modes(size):
    idata = run(coupled_systems.modes(size))
    assert_within(soft := average(idata, "A"), SOFT_MODE, precision=0.015)
    assert soft.ess > 0.08 * idata.sample_stats["n_steps"].sum()
    assert_within(energy := average(idata, "E"), EXACT[size][0], precision=3e-4)
    assert_within(pimc.heat_capacity(idata), EXACT[size][1], precision=0.02)
    frequencies = np.geomspace(1, 30, size)
    harmonic = frequencies / 2 / np.tanh(frequencies)
    ring = np.sum(
        frequencies**2 / (frequencies**2 + 4096 * np.sin(np.pi * np.arange(64) / 64)[:, None] ** 2)
    )
    assert energy.bead_error == pytest.approx(ring / 2 - harmonic.sum(), rel=0.03)


def test_a_given_alpha_keeps_its_meaning_and_a_resumed_run_its_draws(tmp_path):
    model = coupled_systems.modes(10)
    step = pimc.PMMLangevin(model=model)
    whole = pimc.run(step, tune=200, draws=120, **CALL)
    pimc.run(step, tune=200, draws=50, checkpoint=tmp_path, **CALL)
    resumed = pimc.run(step, tune=200, draws=120, checkpoint=tmp_path, **CALL)
    for name in ("A_pimc_mapped_controls", "q_pimc_mapped_heat", "lp"):
        np.testing.assert_array_equal(resumed.sample_stats[name], whole.sample_stats[name])
    step = pimc.PMMLangevin(model=model, alpha=300.0)
    idata = pimc.run(step, draws=4000, **CALL)
    assert step._transition.chain.scheme.turned is None
    assert_within(average(idata, "E"), EXACT[10][0], precision=1e-3)


@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(40), marks=pytest.mark.exhaustive)], ids=["one", "forty"]
)
def test_the_errors_cover_on_random_systems(seeds):
    scores = coupled.sweep(seeds)["score"]
    assert scores.abs().max() < 4.5 and np.sqrt(np.mean(scores**2)) < 1.4


@pytest.mark.parametrize(
    ("kelvin", "n_beads", "exact", "error"), [(300, 256, 0.0112, 0.07), (1500, 32, 0.4215, 0.02)]
)
def test_the_heat_capacity_of_a_bond(kelvin, n_beads, exact, error):
    result = pimc.heat_capacity(run(morse_oh.build(n_beads, kelvin)))
    assert abs(result.mean - exact) < 4 * result.mcse < 4 * error


def test_an_isotope_effect_of_one_coupled_coordinate():
    turn = ortho_group.rvs(8, random_state=3)
    hessian = turn * np.geomspace(1, 100, 8) @ turn.T
    with pm.Model():
        q = pimc.RingPolymer(
            "q", lambda x: x @ hessian @ x / 2, beta=1.0, n_beads=32, bead_shape=(8,)
        )

    def log_z(mass):
        frequencies = np.sqrt(np.linalg.eigvalsh(hessian / np.sqrt(np.outer(mass, mass))))
        return -np.sum(np.log(np.sinh(32 * np.arcsinh(frequencies / 64))))

    mass = 1.0 + np.eye(8)[0]
    result = pimc.isotope_effect(q, mass, **CALL)
    assert abs(result.mean - log_z(mass) + log_z(np.ones(8))) < 4 * result.error < 0.01


def test_two_wells_in_a_bath_and_a_free_coordinate():
    """All is classical, so each of the bath's nine modes has half a kT."""
    turn = ortho_group.rvs(10, random_state=2)
    stiffness = np.geomspace(1, 400, 9)

    def along(y):
        return 9 * (y**2 - 1) ** 2 + y / 2

    def potential(x):
        y = pt.dot(turn, x[:10])
        return along(y[0]) + pt.sum(stiffness * (y[1:] - y[0] / 3) ** 2) / 2

    with pm.Model() as model:
        period = [np.inf] * 10 + [50.0]
        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=1, bead_shape=(11,), period=period)
        pimc.PotentialEnergy("V", q)
    energies = along(np.linspace(-2, 2, 2001))
    exact = 4.5 + np.average(energies, weights=np.exp(-energies))
    assert_within(average(run(model, draws=4000), "V"), exact, precision=0.01)


def test_a_crystal_whose_pairs_cross_their_cutoff():
    """A shell of neighbours lies at this cutoff, where forces miss part of the virial."""
    idata = run(coupled_systems.argon(2, n_beads=4), tune=200, draws=3000)
    jumps = jumps_of(Trace(idata), "q").terms
    missed, whole = (
        estimate("c", x)
        for x in (jumps, jumps + idata.sample_stats["q_pimc_mapped_controls"].values[..., :2])
    )
    assert abs(missed.mean[0]) > 2 * missed.mcse[0] and np.all(abs(whole.mean) < 4 * whole.mcse)
    assert assert_tightened(idata, "E", 1.5).ess > 400


@pytest.mark.exhaustive
@pytest.mark.parametrize("pressure", [None, 1.0])
def test_solid_argon(pressure):
    with coupled_systems.argon(3, n_beads=8, shifted=True, pressure=pressure) as model:
        q = model["q"]
        pimc.Pressure("P", q)
        pimc.Stress("S", q)
        pimc.KineticEnergy("each", q, per_atom=True)
        pimc.Observable("gap", q, lambda x: pt.sum((x[0] - x[1]) ** 2))
    idata = run(model, tune=300, draws=1000)
    assert_tightened(idata, "E", 5 if pressure else 10)
    assert_tightened(idata, "E", 5 if pressure else 10, heat_capacity)
    assert_tightened(idata, "P", 0.99 if pressure else 10)
    for name in ("S", "each", "gap"):
        assert_tightened(idata, name, 0.99 if pressure else 1.3)


@pytest.mark.exhaustive
def test_a_calculator_with_fixed_atoms_and_unequal_masses():
    atoms = bulk("Pd", cubic=True).repeat((2, 2, 1))
    atoms.append("H")
    atoms.positions[-1] = atoms.cell[2] / 2
    atoms.constraints = [FixAtoms(range(3))]
    with pm.Model() as model:
        q = pimc.from_ase("q", atoms, calculator=EMT(), temperature=200, n_beads=4, surrogate=False)
        pimc.TotalEnergy("E", q)
        pimc.KineticEnergy("each", q, per_atom=True)
    idata = run(model, tune=200, draws=300, cores=2)
    assert_tightened(idata, "E", 5)
    assert not assert_tightened(idata, "each", 1.3).mean[:3].any()


@pytest.mark.exhaustive
@expecting(RELAXING)
def test_a_free_chain_that_turns_and_twists():
    def potential(x):
        bonds = x[1:] - x[:-1]
        lengths = pt.sqrt(pt.sum(bonds**2, axis=1))
        cosines = -pt.sum(bonds[1:] * bonds[:-1], axis=1) / (lengths[1:] * lengths[:-1])
        return 14 * pt.sum((lengths - 1.53) ** 2) + 4 * pt.sum((cosines + 0.36) ** 2)

    start = np.array([[1.26 * k, 0.87 * (k % 2), 0.0] for k in range(6)])
    settings = {"units": "ase", "temperature": 300, "mass": 14.0, "n_beads": 16}
    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, bead_shape=(6, 3), initval=start, **settings)
        pimc.KineticEnergy("K", q)
    assert_tightened(run(model), "K", 15)
