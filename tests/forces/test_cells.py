"""Cells that change shape, and volume moves that carry molecules."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.geometry import cell_to_cellpar

import pimc_sampler as pimc
from pimc_models import neon
from pimc_sampler.analysis.estimates import estimate
from pimc_sampler.periodic import PeriodicCell
from tests.runs.harness import CALL, assert_same_draws
from tests.support import (
    assert_within,
    average,
    complaints,
    evaluator,
    refusal,
    sample,
    warnings_of,
)

SKEWED = np.array([[4.0, 0.3, -0.4], [1.1, 4.6, 0.2], [-0.9, 1.3, 5.5]])


@pytest.mark.parametrize("count", [2, 5])
def test_a_cell_keeps_what_its_barostat_holds(count):
    rng = np.random.default_rng(0)
    cell = PeriodicCell(SKEWED).at(4.0, rng.normal(size=count) / 5)
    beads = rng.normal(size=(4, 2, 3))
    assert np.linalg.det(cell.edges) == pytest.approx(np.exp(4.0))
    np.testing.assert_allclose(cell.inverse_edges @ cell.edges, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(cell.carry_back(cell.carry(beads)), beads)
    kept = np.cross(cell.edges, SKEWED)[: 3 if count == 2 else 1]
    np.testing.assert_allclose(kept, 0, atol=1e-12)
    forces = rng.normal(size=beads.shape)  # they do the same work in both coordinates
    assert np.sum(cell.true_forces(forces) * cell.carry(beads)) == pytest.approx(
        np.sum(forces * beads)
    )


def test_the_measure_of_shapes_favours_no_choice_of_edges():
    """In the metric G = HHᵀ, the invariant measure is dG / det(G)²."""

    def metric(numbers):
        edges = PeriodicCell(SKEWED).at(numbers[0], numbers[1:]).edges
        return (edges @ edges.T)[np.tril_indices(3)]

    densities = []
    for numbers in np.random.default_rng(0).normal(size=(3, 6)) / 3:
        slopes = [(metric(numbers + h) - metric(numbers - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
        densities.append(np.linalg.det(slopes) / np.exp(4 * numbers[0]))
    np.testing.assert_allclose(densities, densities[0], rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("cutoff, n_axes", [(1.9, 3), (None, 3), (1.9, 2)])
def test_a_pair_sum_in_a_changed_cell_is_that_in_such_a_box(cutoff, n_axes):
    rng = np.random.default_rng(0)
    molecules = np.arange(12) // 2
    beads = rng.uniform(0, 8, (12, n_axes)) + 0.1 * rng.normal(size=(3, 12, n_axes))
    numbers = rng.normal(size=5 if cutoff and n_axes == 3 else n_axes - 1) / 20
    cell = PeriodicCell(4 * np.eye(n_axes)).at(n_axes * np.log(4.5), numbers)
    found = []
    barostat = "flexible" if len(numbers) == 5 else "anisotropic"
    for box, options, point in (
        (4.0, {"pressure": 1.0, "barostat": barostat}, [beads, n_axes * np.log(4.5), numbers]),
        (np.round(cell.edges, 14), {}, [cell.carry(beads)]),
    ):
        pairs = pimc.pair_potential(pt.cos, box=box, cutoff=cutoff, molecules=molecules)
        with pm.Model() as model:
            q = pimc.RingPolymer(
                "q", pairs, beta=1.0, n_beads=3, bead_shape=(12, n_axes), **options
            )
            outputs = [pimc.TotalEnergy("E", q), pimc.Stress("S", q), pimc.Cell("C", q)]
            outputs.append(pimc.RadialDistribution("g", q, r_max=1.9, n_bins=3))
        found.append(np.concatenate(evaluator(model, outputs)(*point), axis=None))
    np.testing.assert_allclose(*found, atol=1e-10)


@pytest.mark.parametrize("box, cutoff", [(None, None), (9.0, None), (9.0, 4.0)])
def test_pairs_within_a_molecule_are_left_out(box, cutoff):
    x = np.random.default_rng(0).uniform(0, 2, (5, 3))
    labels = np.array(list("abacb"))
    distances = np.linalg.norm(x[:, None] - x, axis=-1)[labels[:, None] != labels]
    pairs = pimc.pair_potential(pt.cos, box=box, cutoff=cutoff, molecules=labels)
    assert pairs(x).eval(mode="FAST_COMPILE") == pytest.approx(np.cos(distances).sum() / 2)
    with pytest.raises(ValueError, match="molecules has 5 labels for 4 atoms"):
        pairs(x[:4])


def test_a_calculators_stress_is_that_of_the_same_pair_potential():
    atoms = bulk("Ar", a=5.3).repeat(3)
    atoms.calc = LennardJones(sigma=3.4, epsilon=0.01, rc=4.5)
    shift = neon.lennard_jones(4.5 / 3.4)
    pairs = pimc.pair_potential(
        lambda r: 0.01 * (neon.lennard_jones(r / 3.4) - shift), box=atoms.cell, cutoff=4.5
    )
    settings = {"temperature": 40, "n_beads": 2, "pressure": 0, "barostat": "flexible"}
    found = []
    rng = np.random.default_rng(0)
    point = atoms.positions + 0.1 * rng.normal(size=(2, 27, 3)), 6.95, rng.normal(size=5) / 30
    for make in (
        lambda: pimc.from_ase("q", atoms, **settings),
        lambda: pimc.RingPolymer(
            "q", pairs, units="ase", mass=atoms.get_masses(), bead_shape=(27, 3), **settings
        ),
    ):
        with pm.Model() as model:
            stress = pimc.Stress("S", make())
        found.append(evaluator(model, [stress])(*point)[0])
    np.testing.assert_allclose(*found, atol=1e-10)


def test_bad_barostats():
    settings = {"beta": 1.0, "n_beads": 2, "bead_shape": (2, 3)}
    boxed = pimc.pair_potential(pt.cos, box=4.0, cutoff=1.0)
    with pm.Model():
        with pytest.raises(ValueError, match="barostat='full' is not known"):
            pimc.RingPolymer("q", boxed, pressure=1.0, barostat="full", **settings)
        with pytest.raises(ValueError, match="Give a pressure"):
            pimc.RingPolymer("q", boxed, barostat="flexible", **settings)
        with pytest.raises(ValueError, match="needs a periodic box"):
            pimc.RingPolymer("q", pt.sum, pressure=1.0, barostat="flexible", **settings)


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize(
    "barostat",
    [
        "anisotropic",
        pytest.param("flexible", marks=pytest.mark.both_stacks),
    ],
)
def test_an_ideal_gas_has_its_volume_and_is_told_that_it_has_no_shape(barostat, tmp_path):
    free = pimc.pair_potential(lambda r: 0 * r, box=4.0, cutoff=1.0)
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            free,
            beta=1.0,
            n_beads=2,
            bead_shape=(4, 3),
            initval=np.eye(4, 3),
            pressure=0.1,
            barostat=barostat,
        )
        pimc.Volume("V", q)
        pimc.Cell("cell", q)
        step = pimc.PMMLangevin()
    idata = sample(model, step, chains=2, draws=3000)
    assert_within(estimate("V", idata.posterior["V"].values), 5 / 0.1)
    assert "flatten without end" in refusal(idata, "V")
    assert "flatten" in pimc.report(idata, tmp_path / "report.html").read_text("utf-8")
    pimc.run(step, draws=30, checkpoint=tmp_path / "run", **CALL)
    resumed = pimc.run(step, draws=60, checkpoint=tmp_path / "run", **CALL | {"cores": 2})
    assert_same_draws(resumed, pimc.run(step, draws=60, **CALL))


def crystal(atoms, barostat, temperature=0.2, pressure=0.5):
    """Lennard-Jones atoms whose attraction ends smoothly, short of the second neighbours."""
    pairs = pimc.pair_potential(
        lambda r: neon.lennard_jones(r) * (1 - (r / 1.55) ** 8) ** 2, box=atoms.cell, cutoff=1.55
    )
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            pairs,
            temperature=temperature,
            hbar=0.05,
            n_beads=2,
            bead_shape=(len(atoms), 3),
            initval=atoms.positions,
            pressure=pressure,
            barostat=barostat,
        )
        pimc.Cell("cell", q)
        pimc.Volume("V", q)
        if barostat != "isotropic":
            pimc.Stress("stress", q)
    return model


def about_the_cell(idata):
    """Two beads are too few for these crystals, and are meant to be."""
    return [text for text in complaints(idata, "V") if "too few beads" not in text]


def assert_hydrostatic(idata, pressure):
    stress = average(idata, "stress")
    assert np.all(abs(stress.mean + pressure * np.eye(3)) < 4 * stress.mcse), stress
    assert stress.mcse.max() < 0.02 and about_the_cell(idata) == []


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_strained_cubic_crystal_returns_to_a_cube():
    atoms = bulk("Ne", "fcc", a=1.6, cubic=True).repeat(2)
    atoms.set_cell(atoms.cell @ [[1.08, 0, 0], [0.06, 1.0, 0], [0, -0.05, 1.03]], scale_atoms=True)
    idata = sample(crystal(atoms, "flexible"), chains=2, draws=2800)
    cell = average(idata, "cell")
    assert np.all(abs(cell.mean - np.trace(cell.mean) / 3 * np.eye(3)) <= 4 * cell.mcse + 1e-12)
    assert cell.mcse.max() < 0.003
    assert_hydrostatic(idata, 0.5)


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_hexagonal_crystal_needs_its_lengths_free():
    atoms = bulk("Ne", "hcp", a=1.13, covera=1.70).repeat((4, 4, 2))
    idata = sample(crystal(atoms, "isotropic"), chains=2, tune=500)
    assert "cell held strained" in str(average(idata, "V"))
    idata = sample(crystal(atoms, "anisotropic"), chains=2, draws=1600, tune=500)
    assert_hydrostatic(idata, 0.5)
    a, b, c, *angles = cell_to_cellpar(average(idata, "cell").mean)
    np.testing.assert_allclose([b / a, 2 * c / a, *angles], [1, 1.633, 90, 90, 120], rtol=5e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "barostat", ["isotropic", pytest.param("anisotropic", marks=pytest.mark.exhaustive)]
)
def test_a_crystal_under_too_much_tension(barostat):
    model = crystal(bulk("Ne", "fcc", a=1.6, cubic=True).repeat(2), barostat, pressure=-6.0)
    text = refusal(sample(model, chains=2, draws=300, tune=500), "V")
    assert "runs away: at pressure=-6" in text


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_calculators_crystal_finds_its_cell():
    atoms = bulk("Cu", cubic=True)
    atoms.set_cell(np.diag([3.7, 3.55, 3.6]), scale_atoms=True)
    with pm.Model() as model:
        settings = {"temperature": 100, "n_beads": 1, "pressure": 0, "barostat": "anisotropic"}
        pimc.Cell("cell", pimc.from_ase("q", atoms, calculator=EMT(), **settings))
    idata = sample(model, chains=2, draws=1200, tune=200)
    cell = average(idata, "cell")
    lengths = np.diag(cell.mean)
    errors = np.diag(cell.mcse)
    assert np.all(abs(lengths - lengths.mean()) < 4 * errors) and errors.max() < 0.012
    (frame,) = pimc.to_ase(idata, "q", atoms)
    np.testing.assert_allclose(frame.cell, idata.posterior["cell"].values[0, -1])


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize("source", ["function", "calculator"])
def test_stiff_molecules_change_their_volume_as_fast_as_atoms_do(source, tmp_path):
    """Molecules that pass through one another, in a box with a bulk modulus of 2.2 GPa."""
    modulus = 2.2 / 160.21766
    rest = 960.0
    edge = np.cbrt(960.0)
    centres = np.random.default_rng(0).uniform(0, edge, (32, 1, 3))
    start = (centres + 0.96 * np.eye(3, k=-1)).reshape(-1, 3) % edge

    def bonds(x):
        gaps = x.reshape((*x.shape[:-2], 32, 3, 3) if source == "calculator" else (32, 3, 3))
        return gaps[..., 1:, :] - gaps[..., :1, :]

    def potential(x):
        lengths = pt.sqrt(pt.sum(bonds(x) ** 2, axis=-1))
        volume = pt.linalg.det(pimc.periodic_cell(edge))
        return 25 * pt.sum((lengths - 0.96) ** 2) + modulus * (volume - rest) ** 2 / (2 * rest)

    def batch(frames):
        cell = frames[0].cell[0, 0]
        gaps = bonds(np.array([x.positions for x in frames]))
        gaps -= cell * np.rint(gaps / cell)
        lengths = np.linalg.norm(gaps, axis=-1, keepdims=True)
        pulls = -50 * (lengths - 0.96) * gaps / lengths
        forces = np.concatenate([-pulls.sum(axis=2, keepdims=True), pulls], axis=2)
        energies = 25 * np.sum((lengths - 0.96) ** 2, axis=(1, 2, 3))
        return energies + modulus * (cell**3 - rest) ** 2 / (2 * rest), forces.reshape(-1, 96, 3)

    atoms = Atoms("OHH" * 32, start, cell=[edge] * 3, pbc=True)
    settings = {"temperature": 300, "n_beads": 4, "pressure": 6.2415e-7}
    with pm.Model() as model:
        if source == "calculator":
            q = pimc.from_ase("q", atoms, batch=batch, **settings)
        else:
            whole = (centres + 0.96 * np.eye(3, k=-1)).reshape(-1, 3)
            q = pimc.RingPolymer(
                "q",
                potential,
                units="ase",
                mass=atoms.get_masses(),
                bead_shape=(96, 3),
                initval=whole,
                **settings,
            )
        pimc.Volume("V", q)
        step = pimc.PMMLangevin()
    idata = sample(model, step, chains=2, tune=500)
    assert_within(volume := average(idata, "V"), 1016.9, 0.005)
    assert volume.ess > (500 if source == "function" else 200)
    assert not warnings_of(pimc.thermal_average, idata, "V")[0].scope
    pimc.run(step, draws=10, checkpoint=tmp_path, **CALL)
    assert_same_draws(*(pimc.run(step, draws=20, checkpoint=x, **CALL) for x in (tmp_path, None)))
