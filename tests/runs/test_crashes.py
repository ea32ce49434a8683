"""Real processes, ended by real signals."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pymc as pm
import pytest
from ase import Atoms
from ase.calculators.morse import MorsePotential
from distributed import Client, LocalCluster

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.sampler.chain import Chain
from tests.runs.harness import CALL, assert_same_draws

LONG = CALL | {"tune": 8000, "draws": 16_000, "checkpoint_seconds": 0.02}
SCRIPT = """
import signal, sys, pimc_sampler as pimc, pimc_models
signal.signal(signal.SIGINT, signal.default_int_handler)
step = pimc.PMMLangevin(n_steps=200, model=pimc_models.harmonic.build(8))
pimc.run(step, checkpoint=sys.argv[1], **{call})
"""


@pytest.fixture(scope="module")
def step():
    return pimc.PMMLangevin(n_steps=200, model=harmonic.build(8))


@pytest.fixture(scope="module")
def undisturbed(step):
    return pimc.run(step, **LONG)


def wait_for_iteration(folder, iteration, alive):
    deadline = time.monotonic() + 300
    while alive() and time.monotonic() < deadline:
        with contextlib.suppress(OSError, ValueError):
            if int((folder / "chain-0.progress").read_text()) >= iteration:
                return
        time.sleep(0.005)
    pytest.fail(f"The run never reached iteration {iteration}.")


def interrupted(folder, iteration, number, group=False, **changes):
    command = [sys.executable, "-c", SCRIPT.format(call=LONG | changes), str(folder)]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as child:
        wait_for_iteration(folder, iteration, lambda: child.poll() is None)
        (os.killpg if group else os.kill)(child.pid, number)
        message = child.communicate(timeout=60)[1]
    assert child.returncode != 0
    return message


@pytest.mark.filterwarnings("ignore:The chains have")
@pytest.mark.long
@pytest.mark.both_stacks
def test_kill_9_in_warm_up_and_again_while_sampling(step, undisturbed, tmp_path):
    interrupted(tmp_path, 1, signal.SIGKILL, cores=2)
    interrupted(tmp_path, 12_000, signal.SIGKILL)
    assert 0 < pimc.load_run(tmp_path, chains=[0]).posterior.sizes["draw"] < LONG["draws"]
    assert_same_draws(pimc.run(step, checkpoint=tmp_path, **LONG), undisturbed)


@pytest.mark.parametrize(
    ("number", "cores"), [(signal.SIGINT, 2), (signal.SIGTERM, 1), (signal.SIGTERM, 2)]
)
@pytest.mark.long
def test_signals_keep_all_finished_draws(step, undisturbed, tmp_path, number, cores):
    message = interrupted(tmp_path, 9000, number, True, cores=cores, checkpoint_seconds=1000)
    assert "same call to resume" in message
    assert pimc.load_run(tmp_path, chains=[0]).posterior.sizes["draw"] >= 1000
    assert_same_draws(pimc.run(step, checkpoint=tmp_path, **LONG), undisturbed)


@pytest.mark.filterwarnings("ignore:The chains have")
def test_ctrl_c_without_a_checkpoint_returns_the_draws_so_far(step, undisturbed, monkeypatch):
    take_step = pimc.PMMLangevin.step
    calls = itertools.count()

    def interrupting(self, point):
        if next(calls) == LONG["tune"] + 30:
            raise KeyboardInterrupt
        return take_step(self, point)

    monkeypatch.setattr(pimc.PMMLangevin, "step", interrupting)
    assert_same_draws(pimc.run(step, **LONG), undisturbed.isel(chain=[0], draw=slice(30)))


def test_an_exception_from_a_calculator_keeps_all_finished_draws(tmp_path):
    class Flaky(MorsePotential):
        calls_left = 700

        def calculate(self, *arguments):
            Flaky.calls_left -= 1
            if Flaky.calls_left == 0:
                raise RuntimeError("SCF did not converge")
            super().calculate(*arguments)

    with pm.Model():
        atoms = Atoms("H2", [[0, 0, 0], [0, 0, 1]], calculator=Flaky())
        pimc.from_ase("q", atoms, temperature=300, n_beads=2, surrogate=False)
        step = pimc.PMMLangevin(n_steps=5)
    call = CALL | {"tune": 20, "draws": 60, "chains": 1}
    with pytest.raises(RuntimeError, match="(?s)SCF did not converge.*same call to resume"):
        pimc.run(step, checkpoint=tmp_path, **call)
    # 70 draws' worth of calls, less a tenth for the scan and rays, 20 draws of warm-up, and a few
    # calls to get started.
    assert 41 <= pimc.load_run(tmp_path).posterior.sizes["draw"] < 50
    assert_same_draws(pimc.run(step, checkpoint=tmp_path, **call), pimc.run(step, **call))


@pytest.mark.parametrize("kind", ["threads", "processes"])
@pytest.mark.long
def test_draws_do_not_depend_on_the_executor(step, undisturbed, kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        assert_same_draws(pimc.run(step, executor=pool, **LONG), undisturbed)


@pytest.mark.filterwarnings("ignore:The chains have")
@pytest.mark.long
def test_a_killed_dask_worker_costs_no_saved_draws(step, undisturbed, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        workers = client.run(os.getpid).values()
        running = background.submit(pimc.run, step, checkpoint=tmp_path, executor=client, **LONG)
        wait_for_iteration(tmp_path, 10_000, lambda: not running.done())
        so_far = pimc.load_run(tmp_path, chains=[0])
        for worker in workers:
            os.kill(worker, signal.SIGKILL)
        assert_same_draws(running.result(timeout=300), undisturbed)
    saved = so_far.posterior.sizes["draw"]
    assert 0 < saved < LONG["draws"]
    assert_same_draws(so_far, undisturbed.isel(chain=[0], draw=slice(saved)))


def child_running(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)


@pytest.mark.long
def test_workers_of_a_fork_server_end_with_their_client(step, undisturbed, tmp_path):
    script = "import multiprocessing; multiprocessing.set_start_method('forkserver')"
    with child_running(script + SCRIPT.format(call=LONG | {"cores": 2}), tmp_path) as child:
        wait_for_iteration(tmp_path, 1, lambda: child.poll() is None)
        child.kill()
    assert_same_draws(pimc.run(step, checkpoint=tmp_path, **LONG), undisturbed)


def test_sigterm_without_a_checkpoint_ends_the_process(step, monkeypatch):
    calls = itertools.count()
    draw = type(step).step

    def terminated(self, point):
        if next(calls) == 150:
            signal.raise_signal(signal.SIGTERM)
        return draw(self, point)

    monkeypatch.setattr(type(step), "step", terminated)
    with pytest.raises(SystemExit, match="SIGTERM.*checkpoint="):
        pimc.run(step, **CALL)


@pytest.mark.parametrize("when", [0, 5])
@pytest.mark.parametrize("disguise", [SystemError, TypeError])
def test_sigterm_inside_a_compiled_call_is_still_sigterm(step, when, disguise, monkeypatch):
    """numba reports what a handler raises there as an error of its own."""
    calls = itertools.count()
    draws = Chain.draws

    def terminated(*arguments):
        if next(calls) == when:
            try:
                signal.raise_signal(signal.SIGTERM)
            except KeyboardInterrupt as error:
                raise disguise("returned a result with an exception set") from error
        return draws(*arguments)

    monkeypatch.setattr(Chain, "draws", terminated)
    with pytest.raises(SystemExit, match="Stopped by SIGTERM"):
        pimc.run(step, **CALL)
    assert disguise is TypeError or next(calls) == when + 1


WITHOUT_WORKERS = """
import os, pathlib, signal, sys, threading, time, distributed, pimc_sampler as pimc, pimc_models

def lose_all_workers():
    while not pathlib.Path(sys.argv[1], "chain-0.progress").exists():
        time.sleep(0.01)
    for pid in client.run(os.getpid).values():
        os.kill(pid, signal.SIGKILL)
    os.kill(os.getpid(), signal.SIGTERM)

with distributed.Client(n_workers=0, dashboard_address=None) as client:
    command = ["-m", "distributed.cli.dask_worker", client.scheduler.address, "--no-nanny"]
    os.spawnv(os.P_NOWAIT, sys.executable, [sys.executable, *command, "--no-dashboard"])
    threading.Thread(target=lose_all_workers, daemon=True).start()
    step = pimc.PMMLangevin(model=pimc_models.harmonic.build(8))
    pimc.run(step, tune=10**9, chains=1, checkpoint=sys.argv[1], executor=client)
"""


@pytest.mark.long
def test_sigterm_once_all_dask_workers_have_gone(tmp_path):
    with child_running(WITHOUT_WORKERS, tmp_path) as child:
        try:
            assert "Repeat the same call to resume" in child.communicate(timeout=200)[1]
        finally:
            child.kill()


NEW_PARTS = """
import sys, numpy as np, pymc as pm, pimc_sampler as pimc

def step_of(kind):
    wells = lambda x: 30 * (x**2 - 1) ** 2 + x / 4
    pairs = pimc.pair_potential(lambda r: 3 * pm.math.exp(-r * r), box=4.0, cutoff=2.0)
    atoms = {"bead_shape": (3, 3), "initval": np.eye(3)}
    potential, options = {
        "wells and replicas": (wells, {"period": 3.0, "winding": True}),
        "pressure": (pairs, {"pressure": 0.3, **atoms}),
        "fermions": (lambda x: pm.math.sum(x**2), {"statistics": "fermi", **atoms}),
    }[kind]
    with pm.Model():
        pimc.PotentialEnergy("V", pimc.RingPolymer("q", potential, beta=1.0, n_beads=4, **options))
        return pimc.PMMLangevin(replicas=2 if potential is wells else 1)
"""


def assert_resumes_after_kills(code, kind, call, iterations, folder):
    exec(code, scope := {})
    step = scope["step_of"](kind)
    script = f"{code}pimc.run(step_of({kind!r}), checkpoint=sys.argv[1], **{call})"
    for iteration in iterations:
        with child_running(script, folder) as child:
            wait_for_iteration(folder, iteration, lambda child=child: child.poll() is None)
            child.kill()
    assert_same_draws(pimc.run(step, checkpoint=folder, **call), pimc.run(step, **call))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["wells and replicas", "pressure", "fermions"])
def test_every_move_resumes_after_kill_9(kind, tmp_path):
    call = LONG | {"tune": 2000, "draws": 4000}
    assert_resumes_after_kills(NEW_PARTS, kind, call, (300, 2500), tmp_path)


def test_ctrl_c_within_a_block_keeps_the_blocks_before_it(step, undisturbed, monkeypatch):
    make = pimc.PMMLangevin._make
    made = []

    def interrupting(self, point, count, tuning):
        block = make(self, point, count, tuning)
        if not tuning and sum(made) > 20:
            raise KeyboardInterrupt
        made.append(len(block.beads) * (not tuning))
        return block

    monkeypatch.setattr(pimc.PMMLangevin, "_make", interrupting)
    idata = pimc.run(step, **LONG)
    assert sum(made) - 256 < (count := idata.posterior.sizes["draw"]) <= sum(made)
    assert_same_draws(idata, undisturbed.isel(chain=[0], draw=slice(count)))


MANY_ATOMS = """
import sys, pymc as pm, pimc_sampler as pimc
from ase.build import bulk
from examples import openmm_water
from pimc_models import liquid_water
from tests.multiple_time_steps.systems import Crystal

def step_of(kind):
    if kind == "fitted forces and economised springs":
        return pimc.PMMLangevin(model=Crystal().model(max_frequency=600))
    if kind == "charges and molecules under pressure":
        return pimc.PMMLangevin(model=liquid_water.build(4, 16, 298, liquid_water.BAR))
    with pm.Model():
        if kind == "OpenMM":
            system = openmm_water.system_of(16)
            start = openmm_water.BOHR * liquid_water.structure(16)
            q = pimc.from_openmm("q", system, start, temperature=298, n_beads=1, platform="CPU")
        else:
            atoms = bulk("Ne", "hcp", a=1.13).repeat((4, 4, 2))
            pairs = pimc.pair_potential(lambda r: 4 * (r**-12 - r**-6), box=atoms.cell, cutoff=1.4)
            q = pimc.RingPolymer(
                "q", pairs, temperature=0.1, hbar=0.005, n_beads=4, bead_shape=(len(atoms), 3),
                initval=atoms.positions, pressure=0.5, barostat="flexible",
            )
        pimc.KineticEnergy("K", q)
        return pimc.PMMLangevin()
"""


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "kind",
    [
        "fitted forces and economised springs",
        "charges and molecules under pressure",
        "a flexible cell",
        "OpenMM",
    ],
)
def test_many_atoms_resume_after_kill_9(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    call = LONG | {"tune": 80, "draws": 150, "chains": 1}
    assert_resumes_after_kills(MANY_ATOMS, kind, call, (25, 90), tmp_path)
