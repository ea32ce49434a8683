"""Calculators as they really behave."""

import os
import subprocess
import sys
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator, SCFError
from ase.calculators.emt import EMT
from ase.calculators.loggingcalc import LoggingCalculator
from ase.calculators.mixing import LinearCombinationCalculator, SumCalculator
from ase.calculators.socketio import SocketIOCalculator
from ase.constraints import FixAtoms
from scipy import constants

import pimc_sampler as pimc
from pimc_models import harmonic, water_cluster
from pimc_sampler.ring.variables import ring_of
from tests.support import (
    FEW_BEADS,
    assert_matches,
    assert_within,
    average,
    expecting,
    sample,
    warnings_of,
)

K = 0.12061


class Trap(Calculator):
    """E = 2.5 |x|² for the last atom, which `change` may spoil."""

    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, change=lambda x, energy: {}):
        super().__init__()
        self.change = change
        self.n_calls = 0
        self.seen = b""

    def check_state(self, atoms):  # ASE's own takes ten times as long as all else here
        return [] if atoms.positions.tobytes() == self.seen else ["positions"]

    def calculate(self, atoms, properties, system_changes):
        self.n_calls = self.n_calls + 1
        self.seen = atoms.positions.tobytes()
        x = atoms.positions[-1]
        forces = np.zeros((len(atoms), 3))
        forces[-1] = -5 * x
        self.results = {"energy": 2.5 * x @ x, "forces": forces} | self.change(x, 2.5 * x @ x)


def trap(calculator=None, atoms=None, **options):
    with pm.Model() as model:
        atoms = atoms or Atoms("H")
        options = {"surrogate": False} | options
        q = pimc.from_ase("q", atoms, temperature=600, n_beads=8, calculator=calculator, **options)
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
    return model


def briefly(model, **options):
    return sample(model, **{"chains": 2, "tune": 150, "draws": 400} | options)


def vetted(calculator):
    return warnings_of(pimc.PMMLangevin, model=trap(calculator))[1]


@pytest.mark.long
@pytest.mark.both_stacks
def test_an_energy_in_an_array():
    idata = briefly(trap(Trap(lambda x, energy: {"energy": np.array([energy])})))
    assert_matches(idata, "K", K)


@pytest.mark.long
def test_the_free_energy_through_a_wrapper():
    smeared = Trap(lambda x, energy: {"energy": 1.5 * energy, "free_energy": energy})
    assert_matches(briefly(trap(LoggingCalculator(smeared))), "V", K)
    assert not vetted(LoggingCalculator(Trap()))


def test_the_free_energy_of_each_member_of_a_sum():
    def smeared():
        return Trap(lambda x, energy: {"energy": 1.5 * energy, "free_energy": energy})

    class Consistent(LoggingCalculator):
        implemented_properties = ["energy", "forces"]

        def calculate(self, atoms, *_):
            forces = self.calculator.get_forces(atoms)
            self.results = {"energy": self.calculator.results["free_energy"], "forces": forces}

    plain = Trap()
    plain.implemented_properties = ["energy", "forces"]
    for calculator, stiffness in (
        (LoggingCalculator(SumCalculator([smeared(), smeared()])), 2),
        (LinearCombinationCalculator([smeared(), plain], [3, -1]), 2),
        (Consistent(smeared()), 1),
        (SumCalculator([LoggingCalculator(SumCalculator([smeared(), plain])), smeared()]), 3),
    ):
        forces = ring_of(trap(calculator)["q"]).forces
        energies, _ = forces.calculate(np.array([[[0, 0, 1.0]], [[0, 0, 2.0]]]))
        np.testing.assert_allclose(energies, stiffness * np.array([2.5, 10]))


@pytest.mark.long
def test_forces_that_are_not_the_gradient():
    for spoil in (lambda x: -2.645 * x, lambda x: -4.5 * x, lambda x: 0.05 - 5 * x, np.zeros_like):
        calculator = Trap(lambda x, _, spoil=spoil: {"forces": spoil(x)[None]})
        with pytest.raises(ValueError, match="forces and the energy .* disagree"):
            vetted(calculator)
        assert calculator.n_calls < 20


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.long) for x in (1, 2))])
def test_noise_is_allowed_for_until_it_matters(seed):
    rng = np.random.default_rng(seed)
    assert not vetted(Trap(lambda x, energy: {"energy": np.float32(energy - 3083 * seed)}))
    assert not vetted(Trap(lambda x, energy: {"energy": energy + 1e-3 * rng.normal()}))
    (text,) = vetted(Trap(lambda x, energy: {"energy": energy + 0.3 * rng.normal()}))
    assert "noise" in text


def failing_beyond(reach, error=None):
    def change(x, energy):
        if x[0] > reach:
            raise error or SCFError("no convergence")
        return {}

    return Trap(change)


def batch(frames):
    x = np.array([frame.positions for frame in frames])
    return 2.5 * np.sum(x**2, axis=(1, 2)), -5 * x


@pytest.mark.long
@pytest.mark.both_stacks
def test_batches_and_executors_give_the_draws_of_a_plain_calculator():
    from distributed import Client

    options = {"chains": 1, "tune": 6, "draws": 8}
    plain = briefly(trap(Trap()), **options).posterior["q"]
    np.testing.assert_allclose(briefly(trap(batch=batch), **options).posterior["q"], plain)
    for make in (
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(2),
        lambda: Client(processes=False, dashboard_address=None),
    ):
        with make() as executor:
            model = trap(Trap(), executor=executor)
            np.testing.assert_array_equal(briefly(model, **options).posterior["q"], plain)
    with ThreadPoolExecutor(2) as executor:
        step = pimc.PMMLangevin(model=trap(Trap(), executor=executor))
        with pytest.raises(TypeError, match="cores=1"):
            pimc.run(step, cores=2, progressbar=False)


@pytest.mark.parametrize(
    "spoil",
    [lambda e, f: (e.sum(), f), lambda e, f: (e, f[:, 0]), lambda e, f: (f, e), lambda e, f: None],
)
def test_a_batch_of_the_wrong_shape(spoil):
    with pytest.raises(ValueError, match=r"batch returned .* \(1,\) and \(1, 1, 3\)"):
        pimc.PMMLangevin(model=trap(batch=lambda frames: spoil(*batch(frames))))


@pytest.mark.parametrize(
    "surrogate",
    [
        pytest.param(Trap(lambda x, _: {"forces": -4.5 * x[None]}), marks=pytest.mark.exhaustive),
        Trap(lambda x, _: {"forces": -2 * x[None] + 0.2}),
        failing_beyond(0.2),
    ],
    ids=["good", "poor", "failing"],
)
@pytest.mark.long
def test_any_surrogate_is_exact_for_about_one_true_call_a_draw(surrogate):
    true = Trap()
    idata = briefly(trap(true, surrogate=surrogate), draws=60)
    assert_matches(idata, "K", K)
    assert average(idata, "K").gain > 2
    assert true.n_calls / 8 < 1.1 * 2 * (150 + 60)  # with a tenth for rays
    quantum = 0.06465415 * np.sqrt(5 / 1.008)
    gap = K - 1.5 * quantum * harmonic.exact(quantum / (600 * constants.k / constants.eV), 4096)
    assert average(idata, "V").bead_error == pytest.approx(gap, abs=2e-3)


@pytest.mark.long
@expecting(FEW_BEADS)
def test_fixed_atoms():
    atoms = Atoms("Cu2H", [[3, 0, 0], [0, 4, 0], [0, 0, 0]], constraint=FixAtoms([0, 1]))
    with trap(Trap(), atoms) as model:
        q = model["q"]
        pimc.KineticEnergy("each", q, per_atom=True)
        pimc.TotalEnergy("E", q)
        pimc.Observable("gap", q, lambda x: x[1] - x[2] + 1)
    idata = briefly(model, draws=1000, cores=2)
    assert_matches(idata, "K", K)
    assert_matches(idata, "each", [0, 0, K])
    assert_matches(idata, "gap", [1, 5, 1])
    reduced = 0.06465415 * np.sqrt(5 / 1.008) / (600 * constants.k / constants.eV)
    heat = 3 * reduced**2 * (harmonic.exact(reduced - 1e-4, 8) - harmonic.exact(reduced + 1e-4, 8))
    assert_within(pimc.heat_capacity(idata), heat / 2e-4, precision=0.15)
    frames = pimc.to_ase(idata, "q", atoms)
    assert all(np.array_equal(frame.positions[:2], atoms.positions[:2]) for frame in frames)
    assert frames[0].positions[2].any() and list(idata.posterior["q_axis0"]) == [2]


def test_each_forked_worker_makes_its_own_calculator(tmp_path):
    def make():
        (tmp_path / str(os.getpid())).touch()
        return Trap()

    briefly(trap(make), cores=2, tune=5, draws=8)
    assert len(list(tmp_path.iterdir())) == 3


CLIENT = """
import sys
from ase import Atoms
from ase.calculators.emt import EMT
from ase.calculators.socketio import SocketClient
SocketClient(unixsocket=sys.argv[1]).run(Atoms("Cu2", calculator=EMT()))
"""


@pytest.mark.long
@pytest.mark.both_stacks
def test_a_client_of_the_ipi_protocol():
    atoms = Atoms("Cu2", [[0, 0, 0], [0, 0, 2.2]], cell=[9, 9, 9])
    name = uuid.uuid4().hex
    options = {"chains": 1, "tune": 5, "draws": 8}
    with SocketIOCalculator(unixsocket=name, timeout=60) as calculator:
        client = subprocess.Popen([sys.executable, "-c", CLIENT, name])
        model = trap(calculator, atoms)
        through_socket = briefly(model, **options)
        with pytest.raises(TypeError, match="cores=1"):
            pimc.run(pimc.PMMLangevin(model=model), cores=2, progressbar=False)
    assert client.wait(60) == 0
    direct = briefly(trap(EMT(), atoms), **options)
    np.testing.assert_allclose(through_socket.posterior["K"], direct.posterior["K"], rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.long
def test_xtb_on_a_water_trimer():
    """The two kinetic estimators agree only if forces, energies and sampling all do."""
    from tblite.ase import TBLite

    atoms = Atoms("OH2" * 3, water_cluster.ring_of_molecules(3) * 0.529177)
    with pm.Model() as model:
        q = pimc.from_ase(
            "q", atoms, temperature=200, n_beads=4, calculator=lambda: TBLite(verbosity=0)
        )
        pm.Deterministic(
            "gap",
            pimc.KineticEnergy("K", q) - pimc.KineticEnergy("primitive", q, estimator="primitive"),
        )
    step, found = warnings_of(pimc.PMMLangevin, model=model)
    assert not found
    assert np.isfinite(sample(model, step, chains=8, tune=4, draws=8).posterior["K"]).all()
    idata = sample(model, step, chains=2, tune=150, draws=250)
    gap = average(idata, "gap")
    kinetic = average(idata, "K")
    assert abs(gap.mean) < 4 * gap.mcse < 0.25 * kinetic.mean


class Misstressed(EMT):
    def __init__(self, spoil):
        super().__init__()
        self.spoil = spoil

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["stress"] = self.spoil(self.results["stress"])


@pytest.mark.parametrize(
    ("spoil", "pressure"),
    [
        (None, 0.06),
        (lambda x: -x, None),
        (lambda x: x / units.GPa, 0.06),
        (lambda x: x[[0, 1, 2, 5, 4, 3]], None),
        (lambda x: x + 0.02 * np.array([1, 1, 1, 0, 0, 0]), None),
    ],
    ids=["right", "sign", "GPa", "order", "offset"],
)
def test_a_stress_that_is_not_the_energys(spoil, pressure):
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.03)
    with pm.Model() as model:
        calculator = Misstressed(spoil or np.copy)
        q = pimc.from_ase(
            "q", atoms, temperature=300, n_beads=1, calculator=calculator, pressure=pressure
        )
        pimc.KineticEnergy("K", q) if pressure else pimc.Pressure("P", q)
    with pytest.raises(ValueError, match="stress and the energy") if spoil else nullcontext():
        pimc.PMMLangevin(model=model)
