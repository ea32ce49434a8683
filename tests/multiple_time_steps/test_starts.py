"""Structures as users bring them: with clashes, on a lattice, or far apart."""

import numpy as np
import openmm
import pymc as pm
import pytensor.tensor as pt
import pytest
from openmm import app

import pimc_sampler as pimc
from pimc_models import liquid_water, neon
from pimc_sampler.methods.pressure.step import VolumeStep
from tests.multiple_time_steps.systems import trapped_atoms
from tests.runs.harness import CALL, assert_same_draws
from tests.support import (
    DISAGREEING,
    FEW_SAMPLES,
    RELAXING,
    average,
    complaints,
    evaluator,
    expecting,
    sample,
)

pytestmark = pytest.mark.long


def waters_at(oxygens):
    topology = app.Topology()
    chain = topology.addChain()
    for _ in oxygens:
        residue = topology.addResidue("HOH", chain)
        oxygen = topology.addAtom("O", app.element.oxygen, residue)
        for name in ("H1", "H2"):
            topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
    shape = [[0, 0, 0], [0.096, 0, 0], [-0.024, 0.093, 0]]
    return topology, (np.array(oxygens)[:, None] + shape).reshape(-1, 3)


@expecting(RELAXING, FEW_SAMPLES, DISAGREEING)
def test_a_clash_is_relaxed():
    oxygens = 0.3 * np.indices((2, 2, 2)).reshape(3, -1).T
    oxygens[1, 2] = 0.18
    topology, positions = waters_at(oxygens)
    system = app.ForceField("tip3p.xml").createSystem(topology, rigidWater=False)
    with pm.Model() as model:
        q = pimc.from_openmm("q", system, positions, temperature=150, n_beads=2)
        pimc.PotentialEnergy("V", q)
    idata = sample(model, chains=2, tune=150, draws=800)
    assert abs((result := average(idata, "V")).mean + 225) < 4 * np.hypot(result.mcse, 3) < 25
    assert not any("no floor" in text for text in complaints(idata, "V"))


def test_one_clash_leaves_the_other_atoms_warm():
    """Relaxing it takes them all back to their lattice, where a large box would then stick."""
    lattice = neon.lattice(3)
    clashing = lattice.copy()
    clashing[0] += 0.4 * (lattice[1] - lattice[0])
    step = pimc.PMMLangevin(model=neon.build(8, 3))
    spreads = []
    for start in (lattice, clashing):
        step.begin_chain(np.random.default_rng(1))
        point, _ = step.step({"q": np.array([start] * 8)})
        spreads.append(np.median(abs(point["q"].mean(axis=0) - lattice)))
    assert spreads[1] > 0.8 * spreads[0]


@pytest.mark.exhaustive
def test_a_dimer_whose_hydrogen_bond_is_slow_has_an_error_that_covers_it():
    """The stiff bonds set the step, and the oxygens' distance hardly moves in a short run."""
    topology, positions = waters_at([[-0.145, 0, 0], [0.145, 0, 0]])
    system = app.ForceField("iamoeba.xml").createSystem(topology, rigidWater=False)
    system.addForce(wall := openmm.CustomExternalForce("1000*max(0, sqrt(x^2+y^2+z^2)-0.3)^2"))
    for oxygen in (0, 3):
        wall.addParticle(oxygen)
    with pm.Model():
        pimc.KineticEnergy(
            "K", pimc.from_openmm("q", system, positions, temperature=200, n_beads=8)
        )
        idata = pimc.run(pimc.PMMLangevin(), draws=300, **CALL | {"chains": 10, "tune": 200})
    runs = [average(idata.isel(chain=[i, i + 1]), "K") for i in range(0, 10, 2)]
    assert all(abs(x.mean - 40.88) < 3.5 * np.hypot(x.mcse, 0.08) for x in runs)


@pytest.mark.exhaustive
def test_an_unminimised_box_under_pressure_settles_in_a_short_warm_up():
    field = app.ForceField("tip3p.xml")
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(field, boxSize=[1.35] * 3)
    options = {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.55, "rigidWater": False}
    system = field.createSystem(modeller.topology, **options)
    with pm.Model():
        settings = {"temperature": 300, "n_beads": 8, "pressure": 0.06022}
        pimc.Volume("V", pimc.from_openmm("q", system, modeller.positions, **settings))
        idata = pimc.run(pimc.PMMLangevin(), draws=60, **CALL | {"tune": 60})
    densities = 0.029915 * modeller.topology.getNumResidues() / idata.posterior["V"].mean("draw")
    # One structure of so few molecules strays by 0.035.
    assert np.all(abs(densities - 1.0) < 4 * 0.035), densities


@pytest.mark.exhaustive
def test_a_lattice_melts_with_one_bead_and_the_run_resumes_bit_for_bit(tmp_path):
    model = liquid_water.build(2, 16, pressure=liquid_water.BAR)
    step = pimc.PMMLangevin(model=model)
    call = CALL | {"chains": 1, "tune": 1}
    pimc.run(step, draws=2, checkpoint=tmp_path, **call)
    idata, whole = (pimc.run(step, draws=4, checkpoint=x, **call) for x in (tmp_path, None))
    assert_same_draws(idata, whole)
    moves = idata.posterior["q"].values[0, 0, 0, ::3] - liquid_water.structure(16)[::3]
    assert np.sqrt(moves.var(axis=0).sum()) > 2 * liquid_water.ANGSTROM
    assert idata.posterior["volume"].values[0, 0] != pytest.approx(liquid_water.box_edge(16) ** 3)


@pytest.mark.exhaustive
def test_passing_neighbours_in_a_gas_are_no_bonds():
    centres = 6.0 * np.indices((2, 2, 2)).reshape(3, -1).T
    start = (centres[:, None] + [[0, 0, 0], [0, 0, 1.1]]).reshape(16, 3)
    box = pimc.pair_potential(lambda r: 0 * r, box=15.0)

    def potential(x):
        return box(x) + 70 * pt.sum((pt.sqrt(pt.sum((x[::2] - x[1::2]) ** 2, axis=1)) - 1.1) ** 2)

    with pm.Model() as model:
        settings = {"temperature": 300, "units": "ase", "mass": 14.007, "pressure": 6.2415e-5}
        q = pimc.RingPolymer(
            "q", potential, n_beads=4, bead_shape=(16, 3), initval=start, **settings
        )
        pimc.Volume("V", q)
        steps = [pimc.PMMLangevin(), volume := VolumeStep()]
    for seed in (7, 8, 9):
        idata = sample(model, steps, chains=1, random_seed=seed, draws=300)
        first, second = volume._move.bonds[:, :2].T // 2
        assert len(first) == 8 and np.all(first == second)
        assert abs((result := average(idata, "V")).mean - 3728) < 4 * result.mcse < 600
    last = (idata.posterior[x.name].values[0, -1] for x in model.value_vars)
    assert idata.sample_stats["lp"][0, -1] == pytest.approx(
        evaluator(model, [model.logp()])(*last)[0]
    )


def test_the_friction_that_is_reported_is_the_one_in_use():
    model = trapped_atoms(4)[0]
    for given in (None, 0.4):
        step = pimc.PMMLangevin(friction=given, model=model)
        idata = pimc.run(step, draws=3, **CALL | {"chains": 1, "tune": 30})
        plans = step._transition.split.plans(np.random.default_rng(0), given)
        (used,) = {x.friction for x in plans if x.memory and x.memory < 1}
        assert idata.sample_stats["friction"].values == pytest.approx(used)
    assert used == pytest.approx(0.4)
