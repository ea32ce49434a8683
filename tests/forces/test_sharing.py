"""Calculators whose copies get in each other's way, and calculators that die."""

import os
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import CalculationFailed, Calculator, FileIOCalculator
from ase.calculators.loggingcalc import LoggingCalculator
from ase.calculators.mixing import SumCalculator
from ase.calculators.socketio import SocketIOCalculator

import pimc_sampler as pimc
from pimc_sampler.ring.variables import ring_of
from tests.forces.test_calculators import Trap, trap
from tests.runs.harness import CALL, assert_same_draws

BRIEF = CALL | {"tune": 10, "draws": 20}
WAITING = [sys.executable, "-c", "import sys; sys.stdin.read()"]


def through_files(folder, x, stiffness):
    """Its files are whole at any moment, so that sharing them gives no error."""

    def put(name, values):
        np.save(draft := Path(folder, f"{uuid.uuid4().hex}.npy"), values)
        draft.replace(Path(folder, name))
        time.sleep(2e-4)

    put("in.npy", x)
    put("out.npy", np.load(Path(folder, "in.npy")))
    x = np.load(Path(folder, "out.npy"))
    return {"energy": stiffness / 2 * np.sum(x**2), "forces": -stiffness * x}


class FileTrap(FileIOCalculator):
    """It needs a file from its folder, one from a folder within, and one from beside it."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, directory):
        super().__init__(command="unused", directory=directory)

    def execute(self):
        pass

    def read_results(self):
        names = "own", "within/basis", "../beside"
        stiffness = sum(float(Path(self.directory, name).read_text()) for name in names)
        self.results = through_files(self.directory, self.atoms.positions, stiffness)


def assert_energies_are_the_beads(idata):
    beads = idata.posterior["q"].values
    np.testing.assert_allclose(idata.posterior["V"], 2.5 * np.sum(beads**2, (3, 4)).mean(axis=2))


@pytest.mark.long
@pytest.mark.parametrize("way", ["attached", "wrapped", "made", "beads on threads", "on threads"])
def test_each_worker_has_a_folder_of_its_own(way, tmp_path):
    (folder := tmp_path / "dft").joinpath("within").mkdir(parents=True)
    for name, text in {"own": "1", "within/basis": "1.5", "../beside": "2.5"}.items():
        (folder / name).write_text(text)
    calculator = FileTrap(folder)
    source = {"wrapped": SumCalculator([calculator]), "made": lambda: FileTrap(folder)}
    with ThreadPoolExecutor(2) as pool:
        spread = pool if way == "beads on threads" else None
        step = pimc.PMMLangevin(model=trap(source.get(way, calculator), executor=spread))
        options = {"cores": 1 if spread else 2, "executor": pool if way == "on threads" else None}
        assert_energies_are_the_beads(pimc.run(step, **BRIEF | options))
    assert calculator.directory == str(folder) and list(tmp_path.glob("dft-pimc-worker-*"))


def test_the_scratch_of_an_earlier_job_is_not_shared(tmp_path):
    class WithScratch(FileTrap):
        def read_results(self):
            (scratch := Path(self.directory, "scratch")).mkdir(exist_ok=True)
            self.results = through_files(scratch, self.atoms.positions, 5.0)

    Atoms("H", calculator=WithScratch(tmp_path / "dft")).get_forces()
    points = np.random.default_rng(0).normal(size=(40, 1, 3))
    with ThreadPoolExecutor(2) as pool:
        forces = ring_of(trap(WithScratch(tmp_path / "dft"), executor=pool)["q"]).forces
        np.testing.assert_allclose(forces.calculate(points)[1], -5 * points)
    assert [x.is_symlink() for x in tmp_path.glob("dft-pimc-worker-*/scratch")] == [False] * 2


@pytest.mark.long
def test_a_program_that_keeps_running_gets_a_folder_too(tmp_path, monkeypatch):
    class Labelled(Calculator):
        implemented_properties = ["energy", "forces"]

        def calculate(self, atoms, properties, system_changes):
            assert not Path(self.label).is_absolute()
            self.results = through_files(self.directory, atoms.positions, 5.0)

    def make():
        calculator = Labelled(label="dft")
        calculator.child = child
        return LoggingCalculator(calculator)

    monkeypatch.chdir(tmp_path)
    with subprocess.Popen(WAITING, stdin=subprocess.PIPE) as child:
        step = pimc.PMMLangevin(model=trap(make))
        assert_energies_are_the_beads(pimc.run(step, **BRIEF | {"cores": 2}))
    assert len(list(tmp_path.glob("pimc-worker-*/out.npy"))) == 2


@pytest.mark.long
@pytest.mark.parametrize("is_batch", [False, True])
def test_sharing_that_nothing_foretells_is_noticed(is_batch, tmp_path):
    class Homemade(Calculator):
        implemented_properties = ["energy", "forces"]

        def calculate(self, atoms, properties, system_changes):
            self.results = through_files(tmp_path, atoms.positions, 5.0)

    def batch(frames):
        found = [through_files(tmp_path, x.positions, 5.0) for x in frames]
        return [x["energy"] for x in found], [x["forces"] for x in found]

    step = pimc.PMMLangevin(model=trap(batch=batch) if is_batch else trap(Homemade()))
    with pytest.raises(RuntimeError, match="different results for one structure.*cores=1"):
        pimc.run(step, **CALL | {"tune": 1000, "cores": 2})
    assert_energies_are_the_beads(pimc.run(step, **BRIEF))


@pytest.mark.in_numpy
def test_a_copy_that_is_another_model_is_noticed():
    home = os.getpid()
    calculator = Trap(
        lambda x, e: {} if os.getpid() == home else {"energy": 2 * e, "forces": -10 * x}
    )
    with pytest.raises(RuntimeError, match="lack an input file"):
        pimc.run(pimc.PMMLangevin(model=trap(calculator)), **BRIEF | {"cores": 2})


@pytest.mark.in_numpy
def test_noise_is_not_taken_for_sharing():
    rng = np.random.default_rng(0)

    def noisy(x, energy):
        forces = -5 * x[None] + 2e-3 * rng.normal(size=3)
        return {"energy": energy + 1e-3 * rng.normal(), "forces": forces}

    idata = pimc.run(pimc.PMMLangevin(model=trap(Trap(noisy))), **CALL | {"draws": 99, "cores": 2})
    assert idata.posterior.sizes["draw"] == 99


@pytest.mark.in_numpy
def test_a_connection_is_found_through_wrappers():
    class Shell:
        child = None

    shell = Shell()
    piped = Trap()
    piped.shell = shell
    with (
        subprocess.Popen(WAITING, stdin=subprocess.PIPE) as shell.child,
        SocketIOCalculator(unixsocket=uuid.uuid4().hex, timeout=1) as server,
    ):
        unused = Trap()
        unused.members = {"dft": server}
        for calculator, shared in ((piped, "running program"), (unused, "socket")):
            step = pimc.PMMLangevin(model=trap(LoggingCalculator(SumCalculator([calculator]))))
            with pytest.raises(TypeError, match=f"share one {shared}.*cores=1"):
                pimc.run(step, **BRIEF | {"cores": 2})


@pytest.mark.in_numpy
@pytest.mark.parametrize("death", ["raises", "not finite", "old output"])
def test_a_dead_calculator_stops_the_run_which_resumes_later(death, tmp_path):
    def change(x, energy):
        if calculator.n_calls < lifetime:
            output.update(energy=energy, forces=-5 * x[None])
        elif death == "raises":
            raise CalculationFailed("no licence")
        return (
            {"energy": np.nan}
            if calculator.n_calls >= lifetime and death != "old output"
            else output
        )

    output = {}
    calculator = Trap(change)
    lifetime = 2003
    call = CALL | {"tune": 20, "chains": 1, "draws": 150}
    step = pimc.PMMLangevin(model=trap(calculator))
    with pytest.raises(RuntimeError, match="(?s)stopped working.*same call to resume"):
        pimc.run(step, checkpoint=tmp_path, **call)
    assert calculator.n_calls < lifetime + 30
    assert 10 < pimc.load_run(tmp_path).posterior.sizes["draw"] < 150
    lifetime = np.inf
    assert_same_draws(pimc.run(step, checkpoint=tmp_path, **call), pimc.run(step, **call))


def test_a_table_that_ends_is_not_an_old_output():
    flat = {"energy": 2.5, "forces": np.ones((1, 3))}
    forces = ring_of(trap(Trap(lambda x, _: flat if x[0] > 1 else {}))["q"]).forces
    for places in ([0, 0.5], [2, 3], [4, 5], [6]):
        energies, _ = forces.calculate(np.multiply.outer(places, [[1.0, 0, 0]]))
    assert list(energies) == [2.5]


@pytest.mark.in_numpy
def test_a_calculator_that_fails_at_random_is_not_dead():
    rng = np.random.default_rng(0)
    calculator = Trap(lambda *_: {"energy": np.nan} if fails() else {})
    is_fickle = False

    def fails():
        return is_fickle and calculator.n_calls > 400 and rng.random() < 0.03

    step = pimc.PMMLangevin(model=trap(calculator))
    is_fickle = True
    idata = pimc.run(step, **CALL | {"chains": 1, "draws": 300})
    assert idata.sample_stats["failed_calculations"].sum() > 30
