"""Forces from OpenMM, and liquid water from both sources."""

import numpy as np
import openmm
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.constraints import FixAtoms
from openmm import app, unit

import pimc_sampler as pimc
from examples.openmm_water import BOHR, HARTREE, system_of
from pimc_models import harmonic, liquid_water, water
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.units import UNIT_SYSTEMS
from tests.runs.harness import CALL, assert_same_draws
from tests.support import assert_matches, average, evaluator, expecting, sample, warnings_of

STIFFNESS = 5e4
SETTINGS = {"temperature": 300, "n_beads": 8}


def trap():
    """A hydrogen atom, a fixed one, and a virtual site half way, on which the trap acts."""
    system = openmm.System()
    force = openmm.CustomExternalForce(f"{2 * STIFFNESS}*(x^2+y^2+z^2)")
    for mass in (1.0, 0.0, 0.0):
        system.addParticle(mass)
    system.setVirtualSite(2, openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5))
    force.addParticle(2)
    for part in (force, openmm.CMMotionRemover(), openmm.AndersenThermostat(900, 100)):
        system.addForce(part)
    return system


def quantum(mass):
    """ħω over kT."""
    units = UNIT_SYSTEMS["openmm"]
    return units.hbar * np.sqrt(STIFFNESS / mass) / (300 * units.boltzmann)


@pytest.mark.parametrize(
    "barostat, shape",
    [("isotropic", []), pytest.param("flexible", [np.arange(5) / 200], marks=pytest.mark.long)],
)
def test_waters_energy_forces_and_stress_are_openmms(barostat, shape, monkeypatch):
    """Each samples the pairs at a cutoff in its own way, so the stress is compared without one."""
    monkeypatch.setattr(water, "EPSILON", 0.0 if shape else water.EPSILON)
    start = liquid_water.structure(32)
    edge = liquid_water.box_edge(32)
    found = []
    beads = start + 0.1 * np.random.default_rng(0).normal(size=(2, 96, 3))
    settings = {"temperature": 298, "n_beads": 2, "pressure": 0.0, "barostat": barostat}
    system = system_of(32, 1e-7)
    for length, energy in ((1.0, 1.0), (BOHR, HARTREE)):
        with pm.Model() as model:
            if length == BOHR:
                q = pimc.from_openmm("q", system, BOHR * start, platform="Reference", **settings)
            else:
                q = pimc.RingPolymer(
                    "q",
                    liquid_water.potential,
                    units="atomic",
                    mass=np.tile(water.MASSES, 32),
                    bead_shape=(96, 3),
                    initval=start,
                    **settings,
                )
            slope = 9.437e-4 * pt.grad(model["q_potential_action"], q)
            outputs = [pimc.PotentialEnergy("V", q), slope, pimc.Stress("S", q)][: 2 + len(shape)]
        values = evaluator(model, outputs)(
            length * beads, np.log(1.1 * (length * edge) ** 3), *shape
        )
        factors = (1 / energy, length, length**3 / energy / liquid_water.BAR)
        found.append([value * factor for value, factor in zip(values, factors, strict=False)])
    # In hartree, hartree/bohr and bar.
    for ours, theirs, tolerance in zip(*found, (1e-6, 3e-8, 1.0), strict=False):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def test_units_and_a_force_field():
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(field := app.ForceField("tip4pew.xml"), "tip4pew", boxSize=[1.3] * 3)
    options = {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.6}
    with pm.Model(), pytest.raises(ValueError, match="rigidWater=False"):
        pimc.from_openmm("q", field.createSystem(modeller.topology, **options), [], **SETTINGS)
    system = field.createSystem(modeller.topology, rigidWater=False, **options)
    system.addForce(openmm.MonteCarloBarostat(1, 300))
    positions = modeller.positions.in_units_of(unit.angstrom)
    count = system.getNumForces()
    with pm.Model():
        with pytest.raises(ValueError, match="MonteCarloBarostat.*pressure=None"):
            pimc.from_openmm("q", system, positions, **SETTINGS)
        settings = {"temperature": 300 * unit.kelvin, "n_beads": 2, "pressure": 1 * unit.bar}
        ring = ring_of(pimc.from_openmm("q", system, positions, **settings))
    assert system.getNumForces() == count and ring.pressure == pytest.approx(0.0602214)
    np.testing.assert_allclose(ring.initval[3], modeller.positions[4].value_in_unit(unit.nanometer))
    assert ring.cell.species[:4] == ("O", "H", "H", "O")


@pytest.mark.parametrize(
    "file", [pytest.param("amoeba2018.xml", marks=pytest.mark.long), "amber14/tip3p.xml"]
)
def test_a_force_fields_energy_and_forces_are_openmms_own(file):
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(app.ForceField("tip3p.xml"), boxSize=[0.7] * 3)
    system = app.ForceField(file).createSystem(modeller.topology, rigidWater=False)
    context = openmm.Context(
        system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference")
    )
    context.setPositions(modeller.positions)
    state = context.getState(getEnergy=True, getForces=True)
    with pm.Model():
        q = pimc.from_openmm("q", system, modeller.positions, platform="Reference", **SETTINGS)
    energies, forces = ring_of(q).forces.calculate(ring_of(q).first_bead[None])
    assert energies[0] == pytest.approx(state.getPotentialEnergy() / unit.kilojoule_per_mole)
    expected = state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)
    np.testing.assert_allclose(forces[0], expected, atol=1e-3)


@expecting("system has position restraints")
def test_bad_input():
    drude = trap()
    start = np.zeros((3, 3))
    drude.addForce(openmm.DrudeForce())
    for error, message, system, positions, options in (
        (TypeError, "system=", "water.xml", start, {}),
        (ValueError, "positions has shape", trap(), start[:1], {}),
        (TypeError, "positions has the unit", trap(), start * unit.kelvin, {}),
        (ValueError, "DrudeForce", drude, start, {}),
        (ValueError, "platform='TPU'", trap(), start, {"platform": "TPU"}),
        (ValueError, "properties='Speed'", trap(), start, {"properties": {"Speed": "high"}}),
        (ValueError, "needs a periodic box", trap(), start, {"pressure": 1 * unit.bar}),
        (ValueError, "pressure=1 has no unit", trap(), start, {"pressure": 1}),
    ):
        with pm.Model(), pytest.raises(error, match=message):
            pimc.from_openmm("q", system, positions, **SETTINGS | options)


def test_energies_that_single_precision_blurs_are_warned_about():
    system = openmm.System()
    force = openmm.NonbondedForce()
    force.setNonbondedMethod(force.CutoffNonPeriodic)
    for charge in (3000.0, -3000.0):
        system.addParticle(1.0)
        force.addParticle(charge, 0.1, 0.0)
    system.addForce(force)
    for platform in ("CPU", "Reference"):
        with pm.Model():
            pimc.from_openmm("q", system, 0.6 * np.eye(2, 3), platform=platform, **SETTINGS)
            texts = warnings_of(pimc.PMMLangevin)[1]
        assert any("noise" in text for text in texts) == (platform == "CPU")


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.both_stacks
def test_a_trap_with_workers_checkpoints_and_isotopes(tmp_path):
    with pm.Model() as model:
        q = pimc.from_openmm("q", trap(), np.zeros((3, 3)), **SETTINGS)
        pimc.KineticEnergy("K", q)
        step = pimc.PMMLangevin()
    idata = sample(model, step, chains=2, cores=2, draws=600, tune=200)
    thermal = 2.4943388
    assert_matches(idata, "K", 1.5 * thermal * quantum(1) * harmonic.exact(quantum(1), 8))
    assert average(idata, "K").unit == "kJ/mol"
    atoms = Atoms("HH", constraint=FixAtoms([1]))
    (frame,) = pimc.to_ase(idata, "q", atoms, centroid=True)
    np.testing.assert_allclose(frame.positions[0], 10 * idata.posterior["q"][0, -1].mean(axis=0)[0])
    pimc.run(step, draws=10, checkpoint=tmp_path, **CALL | {"cores": 2})
    assert_same_draws(*(pimc.run(step, draws=20, checkpoint=x, **CALL) for x in (tmp_path, None)))
    options = {"draws": 300, "tune": 150, "random_seed": 1, "progressbar": False}
    effect, _ = warnings_of(pimc.isotope_effect, q, [2.0, 0.0, 0.0] * unit.dalton, **options)
    light, heavy = (np.sinh(8 * np.arcsinh(quantum(mass) / 16)) for mass in (1, 2))
    assert abs(effect.mean - 3 * np.log(light / heavy)) < 4 * effect.error < 0.1


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_box_on_the_processor_resumes_exactly_in_workers(tmp_path):
    with pm.Model():
        start = BOHR * liquid_water.structure(16)
        settings = {"n_beads": 2, "pressure": 1 * unit.bar}
        q = pimc.from_openmm("q", system_of(16), start, temperature=298, **settings)
        pimc.Pressure("P", q)
        step = pimc.PMMLangevin()
    call = CALL | {"tune": 30}
    pimc.run(step, draws=5, checkpoint=tmp_path, **call | {"cores": 2})
    assert_same_draws(*(pimc.run(step, draws=10, checkpoint=x, **call) for x in (tmp_path, None)))


@pytest.mark.long
@pytest.mark.exhaustive
def test_both_sources_give_water_the_same_kinetic_energy():
    with pm.Model() as model:
        start = BOHR * liquid_water.structure(32)
        pimc.KineticEnergy(
            "K", pimc.from_openmm("q", system_of(32), start, temperature=298, n_beads=8)
        )
    ours, theirs = (
        average(sample(x, chains=2, draws=draws, tune=500), "K")
        for x, draws in ((liquid_water.build(8, 32), 1500), (model, 4000))
    )
    print(ours, theirs, theirs.mean / HARTREE)
    error = np.hypot(ours.mcse, theirs.mcse / HARTREE)
    assert abs(ours.mean - theirs.mean / HARTREE) < 4 * error < 0.005 * ours.mean


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_published_bond_length_of_the_liquid():
    """Habershon et al. give 0.978(1) Å, and classically 0.963(1)."""
    start = liquid_water.structure(216)
    call = CALL | {"chains": 1}
    # The classical run forms the hydrogen bonds, which is slow. The quantum one starts there.
    for n_beads, published, tune, draws in ((1, 0.963, 2000, 500), (32, 0.978, 120, 200)):
        model = liquid_water.build(n_beads)
        model.set_initval(model["q"], np.tile(start, (n_beads, 1, 1)))
        idata = pimc.run(pimc.PMMLangevin(model=model), draws=draws, **call | {"tune": tune})
        start = idata.posterior["q"].values[0, -1, 0]
        length = average(idata, "r")
        mean, error = np.divide([length.mean, length.mcse], liquid_water.ANGSTROM)
        print(mean, error, average(idata, "K"), average(idata, "V"))
        assert abs(mean - published) < 0.001 + 4 * error < 0.002
