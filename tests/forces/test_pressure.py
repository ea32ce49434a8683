"""Pressure, volume and structure."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones

import pimc_sampler as pimc
from pimc_models import neon, para_hydrogen, water, water_cluster
from tests.runs.harness import CALL, assert_same_draws
from tests.support import assert_matches, assert_within, average, complaints, evaluator, sample


def gas(curve, n_atoms, n_beads=2, edge=4.0, cutoff=1.0, **options):
    with pm.Model() as model:
        species = ["A", "B"] * (n_atoms // 2)
        q = pimc.RingPolymer(
            "q",
            pimc.pair_potential(curve, box=edge, cutoff=cutoff, species=species),
            beta=1.0,
            n_beads=n_beads,
            bead_shape=(n_atoms, 3),
            mass=30.0,
            initval=np.random.default_rng(0).uniform(0, edge, (n_atoms, 3)),
            **options,
        )
        pimc.Volume("V", q)
        pimc.Pressure("P", q)
        pimc.TotalEnergy("E", q)
        pimc.RadialDistribution("g", q, species=("A", "B"), r_max=1.0, n_bins=2)
    return model


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.both_stacks
def test_the_ideal_gas(tmp_path):
    model = gas(lambda r: 0 * r, 4, pressure=0.1)
    idata = sample(model, draws=3000)
    assert_matches(idata, "V", 5 / 0.1)
    assert_matches(idata, "P", 0.1)
    assert_matches(idata, "g", [1, 1], precision=0.3)
    heat = pimc.heat_capacity(idata)
    assert_within(heat, 6 + 5)
    assert "at constant pressure" in str(heat) and "constant pressure" in str(average(idata, "E"))
    assert 'alt="Distributions"' in pimc.report(idata, tmp_path / "r.html").read_text("utf-8")
    step = pimc.PMMLangevin(model=model)
    pimc.run(step, draws=30, checkpoint=tmp_path / "run", **CALL)
    resumed = pimc.run(step, draws=60, checkpoint=tmp_path / "run", **CALL | {"cores": 2})
    assert_same_draws(resumed, pimc.run(step, draws=60, **CALL))


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_pressure_of_a_step_at_the_cutoff():
    """Two classical atoms have Z = V (V + b), and no force but at the cutoff."""
    idata = sample(gas(lambda r: 0 * r - 1.0, 2, n_beads=1, edge=2.5), draws=10_000)
    volume = 2.5**3
    excess = 4 / 3 * np.pi * (np.e - 1)
    assert_matches(idata, "P", 1 / volume + 1 / (volume + excess), precision=0.03)
    assert_matches(idata, "g", [np.e * volume / (volume + excess)] * 2)
    assert average(idata, "E").ensemble == "constant volume"


@pytest.mark.long
@pytest.mark.exhaustive
def test_constant_volume_returns_the_pressure_that_gave_it():
    def soft(r):
        return 6 * pt.exp(-(r**2)) - 0.5

    held = sample(gas(soft, 64, edge=5.0, cutoff=1.8, pressure=2.0), chains=2, draws=2000)
    volume = average(held, "V")
    assert_matches(held, "P", 2.0)
    fixed = average(sample(gas(soft, 64, edge=np.cbrt(volume.mean), cutoff=1.8), chains=2), "P")
    # The bulk modulus turns the volume's error into a pressure. The ensembles differ by about kT/V.
    stiffness = 1 / held.posterior["V"].values.var()
    assert_within(fixed, 2.0, 0.02, bias=4 * stiffness * volume.mcse + 1 / volume.mean)


def test_a_calculators_pressure_is_that_of_the_same_pair_potential():
    atoms = bulk("Ar", a=5.3, cubic=True).repeat(2)
    atoms.calc = LennardJones(sigma=3.4, epsilon=0.01, rc=4.5)
    shift = neon.lennard_jones(4.5 / 3.4)
    pairs = pimc.pair_potential(
        lambda r: 0.01 * (neon.lennard_jones(r / 3.4) - shift), box=atoms.cell, cutoff=4.5
    )
    settings = {"temperature": 40, "n_beads": 2, "pressure": 1e-3}
    rings = atoms.positions + 0.1 * np.random.default_rng(0).normal(size=(2, 32, 3))
    found = []
    for make in (
        lambda: pimc.from_ase("q", atoms, **settings),
        lambda: pimc.RingPolymer(
            "q", pairs, units="ase", mass=atoms.get_masses(), bead_shape=(32, 3), **settings
        ),
    ):
        with pm.Model() as model:
            q = make()
            outputs = [pimc.Pressure("P", q), pimc.TotalEnergy("E", q), model.logp()]
        found.append(evaluator(model, outputs)(rings, np.log(1.1 * atoms.get_volume())))
    np.testing.assert_allclose(*found, atol=1e-10)  # the grid of a scaled box


@pytest.mark.long
@pytest.mark.both_stacks
def test_a_calculator_at_constant_pressure():
    atoms = Atoms("H2", [[0, 0, 0], [1, 1, 1]], cell=[4, 4, 4], pbc=True)
    calls = []

    def ideal(frames):
        calls.append(len(frames))
        return np.zeros(len(frames)), np.zeros((len(frames), 2, 3))

    with pm.Model() as model:
        q = pimc.from_ase("q", atoms, temperature=300, n_beads=2, batch=ideal, pressure=1e-3)
        pimc.Volume("V", q)
        pimc.TotalEnergy("E", q)
        with pytest.raises(ValueError, match="needs the stress"):
            pimc.Pressure("P", q)
    idata = sample(model, chains=2, cores=2, tune=200)
    assert_matches(idata, "V", 3 * 0.02585199 / 1e-3)
    assert len(calls) < 20  # the workers send their results along
    (frame,) = pimc.to_ase(idata, "q", atoms, centroid=True)
    assert frame.get_volume() == pytest.approx(idata.posterior["V"].values[0, -1])
    assert average(idata, "V").unit == "Å³"


def test_what_has_no_volume_is_refused():
    settings = {"beta": 1.0, "n_beads": 2, "bead_shape": (2, 3)}
    boxed = pimc.pair_potential(pt.cos, box=4.0, cutoff=1.0)
    jumping = pimc.pair_potential(lambda r: r < 0.5, box=4.0, cutoff=1.0)
    with pm.Model():
        with pytest.raises(ValueError, match="pressure= needs a periodic box"):
            pimc.RingPolymer("q", pimc.pair_potential(pt.cos), pressure=1.0, **settings)
        with pytest.raises(ValueError, match="pressure= needs a periodic box"):
            pimc.from_ase("q", Atoms("H"), temperature=1, n_beads=1, calculator=EMT, pressure=0)
        with pytest.raises(ValueError, match="period"):
            pimc.RingPolymer("q", boxed, pressure=1.0, period=4.0, **settings)
        with pytest.raises(ValueError, match="pressure=nan"):
            pimc.RingPolymer("q", boxed, pressure=np.nan, **settings)
        with pytest.raises(ValueError, match="may jump"):
            pimc.Pressure("P", pimc.RingPolymer("j", jumping, **settings))
        free = pimc.RingPolymer("free", pt.sum, **settings)
        for estimator in (pimc.Pressure, pimc.Volume, pimc.RadialDistribution):
            with pytest.raises(ValueError, match="no periodic box"):
                estimator("x", free)
        q = pimc.RingPolymer("q", boxed, **settings)
        for options in ({"r_max": 2.1}, {"species": ("O", "H")}, {"species": ([0], [0])}):
            with pytest.raises(ValueError, match=next(iter(options))):
                pimc.RadialDistribution("g", q, **options)


def test_a_water_cluster_is_its_molecules_and_their_attraction():
    dimer = water_cluster.ring_of_molecules(2)
    apart = dimer + np.repeat([0, 1e4], 3)[:, None]
    near, far, one = (
        float(potential(pt.as_tensor(x)).eval(mode="FAST_COMPILE"))
        for potential, x in (
            (water_cluster.potential, dimer),
            (water_cluster.potential, 1.02 * apart),
            (water.potential, 1.02 * dimer[:3]),
        )
    )
    assert far == pytest.approx(2 * one) and -0.012 < near < -0.004


@pytest.mark.exhaustive
@pytest.mark.long
def test_neons_published_pressure():
    with neon.build(8) as model:
        pimc.Pressure("P", model["q"])
    idata = sample(model, chains=2, draws=2000)
    result = average(idata, "P")
    assert abs(result.mean + 0.150) < 4 * np.hypot(result.mcse, 0.008) < 0.06
    # Eight beads are few, but the cutoff raises no alarm.
    assert all("too few beads" in text for text in complaints(idata, "E"))


@pytest.mark.long
@pytest.mark.exhaustive
def test_para_hydrogen_at_zero_pressure():
    """i-PI's tutorial gives 31 cm³/mol and -48 K, to two digits."""
    idata = sample(para_hydrogen.build(), chains=2, draws=3000)
    for name, unit, value in (("volume", para_hydrogen.MOLAR_VOLUME, 31), ("E", 315775.02, -48)):
        result = average(idata, name)
        print(result.mean * unit / 108, result.mcse * unit / 108, result, complaints(idata, name))
        assert_within(result, value * 108 / unit, 0.02, bias=0.5 * 108 / unit)
