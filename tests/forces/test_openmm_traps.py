"""Systems and arguments that suit OpenMM's own dynamics, and would mislead here."""

import numpy as np
import openmm
import psutil
import pymc as pm
import pytest
from openmm import app, unit

import pimc_sampler as pimc
from pimc_sampler.model import openmm_platforms
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.units import UNIT_SYSTEMS
from tests.forces.test_openmm import SETTINGS, trap
from tests.jit.harness import run_script
from tests.support import refusal, sample, warnings_of

THERMAL = 300 * UNIT_SYSTEMS["openmm"].boltzmann
BAR = 1 * unit.bar


def ring_from(system, positions, **options):
    with pm.Model():
        return ring_of(pimc.from_openmm("q", system, positions, **SETTINGS | options))


def heard(*arguments, **options):
    """The reason for which the ring is refused, if it is."""
    try:
        ring_from(*arguments, **options)
    except ValueError as error:
        return str(error)
    return ""


def waters(edge, **options):
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(field := app.ForceField("tip3p.xml"), boxSize=[edge] * 3)
    return field.createSystem(modeller.topology, rigidWater=False, **options), modeller.positions


def free_atoms(count, edge, *forces):
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*edge * np.eye(3))
    pairs = openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    for _ in range(count):
        system.addParticle(40.0)
        pairs.addParticle(0.0, 0.1, 0.0)
    for force in (pairs, *forces):
        system.addForce(force)
    return system, np.random.default_rng(0).uniform(0, edge, (count, 3))


def test_masses_that_were_moved_to_hydrogen():
    for mass in (1.5, 2.0, 2.014, 3.0, 3.024, 4.0):
        assert "hydrogenMass" in heard(*waters(0.7, hydrogenMass=mass * unit.amu))
    system, positions = waters(0.7)
    assert not heard(system, positions)
    for index, mass in enumerate([17.999, 2.014, 3.016, 13.003, 0.1134, 1.5, 12.011, 3.0, 3.0]):
        system.setParticleMass(index, mass)
    assert not heard(system, positions)


def test_the_box_of_a_state():
    options = {"nonbondedMethod": app.CutoffPeriodic, "nonbondedCutoff": 0.5}
    system, positions = waters(1.25, **options)
    assert not heard(system, positions)
    context = openmm.Context(system, openmm.VerletIntegrator(1))
    context.setPositions(positions)
    state = context.getState(getPositions=True)
    system.setDefaultPeriodicBoxVectors(*1.6 * np.eye(3))
    assert "pass its State" in heard(system, state.getPositions())
    vectors = state.getPeriodicBoxVectors()
    for start, box in ((state, None), (positions, vectors), (positions, 12.5 * unit.angstrom)):
        ring, texts = warnings_of(ring_from, system, start, box=box)
        assert ring.cell.start_volume == pytest.approx(1.25**3) and not texts
    assert system.getDefaultPeriodicBoxVectors()[0][0] == 1.6 * unit.nanometer
    for start, box, message in (
        (context.getState(), None, "State without positions"),
        (positions, 0.9, "twice the cutoff of 0.5 nm"),
        (positions, 2 * np.ones((3, 3)) - np.eye(3), "box=.*form that OpenMM needs"),
    ):
        with pytest.raises(ValueError, match=message):
            ring_from(system, start, box=box)
    with pytest.raises(ValueError, match="box=2.0, but no force"):
        ring_from(trap(), np.zeros((3, 3)), box=2.0)


def test_barostats():
    def with_barostat(force, **options):
        return ring_from(*free_atoms(2, 3.0, force), **{"pressure": BAR} | options).barostat

    assert with_barostat(openmm.RPMDMonteCarloBarostat(1.0)) == "isotropic"
    with pytest.raises(ValueError, match="RPMDMonteCarloBarostat.*pressure=None"):
        with_barostat(openmm.RPMDMonteCarloBarostat(1.0), pressure=None)
    by_axis = openmm.MonteCarloAnisotropicBarostat
    for force in (
        openmm.MonteCarloMembraneBarostat(1.0, 0.0, 300, 0, 0),
        by_axis([1, 1, 1], 300, False, False, True),
        by_axis([1, 1, 50], 300),
    ):
        with pytest.raises(ValueError, match="treats the axes differently"):
            with_barostat(force)
    assert with_barostat(by_axis([1, 1, 1], 300)) == "anisotropic"
    assert with_barostat(openmm.MonteCarloFlexibleBarostat(1.0, 300)) == "flexible"
    assert with_barostat(by_axis([1, 1, 1], 300), barostat="isotropic") == "isotropic"


def test_the_parameters_of_a_state():
    system = openmm.System()
    system.addParticle(1.0)
    spring = openmm.CustomExternalForce("k * (x^2 + y^2 + z^2) / 2")
    spring.addGlobalParameter("k", 1000.0)
    spring.addParticle(0)
    system.addForce(spring)
    context = openmm.Context(system, openmm.VerletIntegrator(1))
    context.setPositions([[0.1, 0, 0]])
    context.setParameter("k", 100.0)
    ring = ring_from(system, context.getState(getPositions=True, getParameters=True))
    assert ring.forces.calculate(ring.first_bead[None])[0] == pytest.approx(0.5)
    assert spring.getGlobalParameterDefaultValue(0) == 1000


def test_restraints_under_pressure_are_refused():
    restraints = openmm.CustomExternalForce("1000*periodicdistance(x, y, z, 1, 1, 1)^2")
    for atom in range(4):
        restraints.addParticle(atom)
    system, positions = free_atoms(10, 3.0, restraints)
    assert "position restraints" in heard(system, positions, pressure=BAR)
    assert not heard(system, positions)


@pytest.mark.long
def test_a_box_that_meets_its_cutoff_is_refused():
    with pm.Model() as model:
        settings = {
            "temperature": 300,
            "n_beads": 1,
            "pressure": THERMAL * unit.kilojoule_per_mole / unit.nanometer**3,
        }
        q = pimc.from_openmm("q", *free_atoms(8, 2.3), **settings)
        pimc.Volume("V", q)
        pimc.Pressure("P", q)
        # Just above the limit, where it cannot be squeezed.
        point = model.initial_point() | {"q_log_volume": np.log(8.0004)}
        (pressure,) = model.replace_rvs_by_values([model["P"]])
        found = model.compile_fn(pressure, inputs=model.value_vars)(point)
    assert found == pytest.approx(THERMAL, rel=1e-3)
    text = refusal(sample(model, chains=2, draws=300, tune=100), "V")
    assert "twice the cutoff of 1 nm" in text and "smearing" not in text


def test_arguments_with_units_and_of_the_wrong_form():
    start = np.zeros((3, 3))
    plain, with_unit = (
        ring_from(trap(), start, max_frequency=x).path.max_frequency
        for x in (4000, 4000 / unit.centimeter)
    )
    assert plain == with_unit
    for name, value in (("max_frequency", 9 * unit.kelvin), ("properties", ["Threads"])):
        with pytest.raises(TypeError, match=name):
            ring_from(trap(), start, **{name: value})


def test_a_python_force_that_cannot_be_copied():
    system = trap()
    system.addForce(openmm.PythonForce(lambda state: (0.0, np.zeros((3, 3)))))
    with pytest.raises(TypeError, match="PythonForce.*top level"):
        ring_from(system, np.zeros((3, 3)))


SCRIPT = """
import numpy as np, openmm, pymc as pm, pimc_sampler as pimc
STIFFNESS = 5e4
def compute(state):
    x = state.getPositions(asNumpy=True)._value
    return STIFFNESS / 2 * np.sum(x**2), -STIFFNESS * x
system = openmm.System()
system.addParticle(1.0)
system.addForce(openmm.PythonForce(compute))
with pm.Model():
    q = pimc.from_openmm("q", system, [[0, 0, 0]], temperature=300, n_beads=2, platform="CPU")
    pimc.PotentialEnergy("V", q)
    idata = pimc.run(pimc.PMMLangevin(), draws=10, tune=10, chains=2, cores=2)
squares = np.sum(idata.posterior["q"].values ** 2, axis=(3, 4)).mean(axis=2)
print(np.allclose(idata.posterior["V"], STIFFNESS / 2 * squares, rtol=1e-4))
"""


@pytest.mark.long
def test_a_python_force_from_a_script_runs_on_two_cores():
    assert run_script(SCRIPT).stdout.split()[-1] == "True"


def test_a_mesh_takes_one_thread_whatever_the_environment_says(monkeypatch):
    found = []
    system, positions = waters(1.25, nonbondedMethod=app.PME, nonbondedCutoff=0.5)
    for threads in ("1", "7"):
        monkeypatch.setenv("OPENMM_CPU_THREADS", threads)
        before = psutil.Process().children()
        ring = ring_from(system, positions, platform="CPU")
        forces = ring.forces.calculate(ring.first_bead[None])[1]
        (child,) = set(psutil.Process().children()) - set(before)
        found.append((forces, child.num_threads()))
    np.testing.assert_equal(*found)


def test_a_gpu_without_double_precision_is_passed_over(monkeypatch):
    class Gpu:
        getName = lambda self: "OpenCL"  # noqa: E731
        getSpeed = lambda self: 50  # noqa: E731
        getPropertyNames = lambda self: ["Precision"]  # noqa: E731

    def context(system, integrator, platform, properties=None):
        if (properties or {}).get("Precision", "single") != "single":
            raise openmm.OpenMMException("This device does not support double precision")

    platforms = [Gpu(), openmm.Platform.getPlatformByName("CPU")]
    system = waters(1.25)[0]
    monkeypatch.setattr(openmm, "Context", context)
    monkeypatch.setattr(openmm.Platform, "getNumPlatforms", lambda: 2)
    monkeypatch.setattr(openmm.Platform, "getPlatform", platforms.__getitem__)
    assert openmm_platforms.platform_for(system, None, None)[0] == "CPU"
    assert openmm_platforms.platform_for(system, None, {"Precision": "single"})[0] == "OpenCL"


def test_implicit_solvent_is_not_left_to_the_reference_platform():
    system = free_atoms(22, 3.0)[0]
    assert openmm_platforms.platform_for(system, None, None)[0] == "Reference"
    system.addForce(openmm.CustomGBForce())
    assert openmm_platforms.platform_for(system, None, None)[0] != "Reference"
