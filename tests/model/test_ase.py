import os
import threading

import ase.io
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength

import pimc_sampler as pimc
from tests.support import FEW_BEADS, assert_within, average, expecting, sample


class Bond(Calculator):
    """A harmonic bond, which logs the process of each calculation."""

    implemented_properties = ("energy", "forces")

    def __init__(self, log=None):
        super().__init__()
        self.log = log

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        if self.log:
            with open(self.log, "a") as file:
                print(os.getpid(), file=file)
        bond = atoms.positions[1] - atoms.positions[0]
        r = np.linalg.norm(bond)
        pull = 4 * (r - 1) * bond / r
        self.results = {"energy": 2 * (r - 1) ** 2, "forces": np.array([pull, -pull])}


def molecule(calculator=None):
    return Atoms("OH", [[0, 0, 0], [0, 0, 1]], calculator=calculator)


def with_energies(make_ring):
    with pm.Model() as model:
        q = make_ring()
        pimc.TotalEnergy("E", q)
        pimc.KineticEnergy("K", q, per_atom=True)
    return model


def through_ase(atoms, **options):
    return with_energies(lambda: pimc.from_ase("q", atoms, temperature=600, n_beads=3, **options))


@pytest.mark.exhaustive
@pytest.mark.long
@expecting(FEW_BEADS)
def test_one_potential_gives_the_same_averages_through_ase_and_pytensor(tmp_path):
    atoms = molecule(Bond())
    native = with_energies(
        lambda: pimc.RingPolymer(
            "q",
            lambda x: 2 * (pt.linalg.norm(x[1] - x[0]) - 1) ** 2,
            n_beads=3,
            temperature=600,
            units="ase",
            mass=atoms.get_masses(),
            bead_shape=(2, 3),
            initval=atoms.positions,
        )
    )
    reference = sample(native, draws=20_000)
    idata = sample(through_ase(atoms), chains=2, tune=150, draws=400)
    for name in "EK":
        exact = average(reference, name)
        assert_within(average(idata, name), exact.mean, 0.025, bias=exact.mcse)
    exact = pimc.heat_capacity(reference)
    assert_within(pimc.heat_capacity(idata), exact.mean, 0.1, bias=exact.mcse)
    assert average(idata, "E").unit == "eV"

    frames = pimc.to_ase(idata, "q", atoms, chain=1, draws=[0, 5])
    ase.io.write(tmp_path / "rings.extxyz", frames)
    last = ase.io.read(tmp_path / "rings.extxyz")
    assert (len(frames), last.info["draw"], last.info["bead"]) == (6, 5, 2)
    np.testing.assert_allclose(last.positions, idata.posterior["q"][1, 5, 2], atol=1e-7)


@pytest.mark.long
@pytest.mark.both_stacks
@pytest.mark.parametrize("cores", [1, 2])
def test_one_calculation_per_bead_and_step(tmp_path, cores):
    log = tmp_path / "calls"
    idata = sample(through_ase(molecule(Bond(log))), draws=60, tune=0, chains=2, cores=cores)
    spare = len(log.read_text().split()) / 3 - int(idata.sample_stats["n_steps"].sum())
    # Each chain looks around before it starts. Estimators would add 120.
    assert -2 <= spare <= 12
    assert np.sum(idata.sample_stats["n_steps"].values > 3, axis=1).max() <= 3  # a scan, and rays


def test_a_molecule_across_the_cell_starts_whole_and_a_crystal_is_left_alone():
    water = Atoms("OH2", [[0.1, 3, 3], [5.2, 3, 3], [0.4, 3.9, 3]], cell=[6] * 3, pbc=True)
    crystal = bulk("Cu", cubic=True)
    starts = []
    for atoms in (water, crystal):
        with pm.Model() as model:
            pimc.from_ase("q", atoms, temperature=300, n_beads=2, calculator=EMT)
        starts.append(model.initial_point()["q"][0])
    np.testing.assert_allclose(starts[0][1], [-0.8, 3, 3])
    np.testing.assert_allclose(starts[1], crystal.positions)
    assert water.positions[1, 0] == 5.2


def start_of(atoms):
    with pm.Model() as model:
        pimc.from_ase("q", atoms, temperature=300, n_beads=1, calculator=EMT)
    return model.initial_point()["q"][0]


@pytest.mark.parametrize(
    ("symbols", "length", "fixed"),
    [("H2", 0.75, []), ("H2", 0.95, []), ("OH", 0.97, [2]), ("OH", 0.97, [1]), ("PdH", 1.6, [2])],
)
def test_a_cut_molecule_is_put_together(symbols, length, fixed):
    positions = [[0.2, 3, 3], [8.2 - length, 3, 3], [4, 7, 7]]
    atoms = Atoms(symbols + "Cu", positions, cell=[8] * 3, pbc=True, constraint=FixAtoms(fixed))
    atoms.positions[np.setdiff1d(range(3), fixed)] = start_of(atoms)
    assert atoms.get_distance(0, 1) == pytest.approx(length)


@pytest.mark.parametrize("fixed", [[], range(4)])
def test_a_cut_molecule_on_a_surface_is_put_together(fixed):
    slab = fcc111("Cu", (2, 2, 2), vacuum=6)
    top = slab.positions[4:][np.argmin(slab.positions[4:, 0])]
    atoms = slab + Atoms("OH", top + [[0, 0, 1.9], [-0.8, 0, 2.45]])
    atoms.translate([0.1 - top[0], 0, 0])
    atoms.wrap()
    atoms.set_constraint(FixAtoms(fixed))
    start = start_of(atoms)
    assert atoms.get_distance(8, 9) > 3 and np.linalg.norm(start[-1] - start[-2]) < 1
    np.testing.assert_array_equal(start[:-2], atoms.positions[len(fixed) : -2])


@pytest.mark.parametrize("constraint", [FixAtoms([0, 1]), FixBondLength(0, 1)])
def test_constraints_are_refused(constraint):
    atoms = molecule(Bond())
    atoms.set_constraint(constraint)
    with pytest.raises(ValueError, match=type(constraint).__name__):
        through_ase(atoms)


def test_missing_calculator_and_fourth_order_are_refused():
    with pytest.raises(ValueError, match="Attach a calculator"):
        through_ase(molecule())
    with pytest.raises(ValueError, match="second derivatives"):
        through_ase(molecule(Bond()), action="suzuki_chin")


@pytest.mark.in_numpy
def test_a_calculator_that_cannot_be_sent_says_how_to_send_it():
    def locked():
        calculator = Bond()
        calculator.lock = threading.Lock()
        return calculator

    with pytest.raises(TypeError, match="cannot be sent to workers.*calculator="):
        cloudpickle.dumps(pimc.PMMLangevin(model=through_ase(molecule(locked()))))
    model = through_ase(molecule(), calculator=locked)
    sent = cloudpickle.loads(cloudpickle.dumps(pimc.PMMLangevin(model=model)))
    assert np.isfinite(sent.step(model.initial_point())[1][0]["energy"])
