"""Workers that retire, file systems without locks, and what travels to a worker."""

import errno
import fcntl
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.runs import files
from tests.forces.test_calculators import Trap, trap
from tests.runs.harness import CALL, assert_same_draws
from tests.runs.test_crashes import child_running
from tests.support import FEW_BEADS, expecting


@pytest.mark.long
def test_a_chain_goes_on_when_its_dask_worker_retires(tmp_path):
    step = pimc.PMMLangevin(n_steps=2000, model=harmonic.build(8))
    call = CALL | {"chains": 1, "draws": 30_000}

    def retire():
        while not (tmp_path / "chain-0.progress").exists():
            time.sleep(0.01)
        busy = [name for name, tasks in client.processing().items() if tasks]
        client.retire_workers(busy, close_workers=False)
        retired.extend(busy)

    retired = []
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        threading.Thread(target=retire, daemon=True).start()
        moved = pimc.run(step, executor=client, checkpoint=tmp_path, **call)
    assert retired
    assert_same_draws(moved, pimc.run(step, **call))


@pytest.mark.parametrize(
    ("code", "cause"), [(errno.ENOSYS, "lacks flock"), (errno.ENOLCK, "ENOLCK")]
)
@pytest.mark.filterwarnings("ignore:.*flock")
def test_a_file_system_without_locks_is_named(code, cause, tmp_path, monkeypatch):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    (marker := tmp_path / "run.lock").write_text("1\nanother-host\n")
    with pytest.raises(pimc.CheckpointError, match=cause) as caught, files.exclusively(marker, 0.1):
        pass
    assert str(marker) in str(caught.value)


def test_a_calculator_travels_about_once_for_each_worker():
    class Counting(ThreadPoolExecutor):
        n_sent = 0

        def submit(self, function, *arguments):
            self.n_sent += any(isinstance(x, bytes) for x in arguments)
            return super().submit(function, *arguments)

    points = np.random.default_rng(0).normal(size=(20, 8, 1, 3))
    with Counting(2) as executor:
        forces = ring_of(trap(Trap(), executor=executor)["q"]).forces
        energies = [forces.calculate(x)[0] for x in points]
    np.testing.assert_allclose(energies, 2.5 * np.sum(points**2, axis=(2, 3)))
    assert executor.n_sent <= 16


@pytest.mark.long
@expecting(FEW_BEADS)
def test_a_study_on_an_executor_without_a_checkpoint_makes_no_call_twice(tmp_path):
    def limit(**options):
        return pimc.converge(harmonic.build, "q2", error=1e-4, **CALL | options)

    stored = limit(checkpoint=tmp_path)
    with ThreadPoolExecutor(2) as executor:
        spread = limit(executor=executor)
    assert stored.draws > 1000 and spread.mean == stored.mean == limit().mean
    assert spread.calls == pytest.approx(stored.calls, rel=0.02)


LEARNING = """
import sys, pymc as pm, pimc_sampler as pimc
from ase.build import molecule
from ase.calculators.emt import EMT
with pm.Model():
    options = {"temperature": 300, "n_beads": 16, "calculator": EMT(), "call_seconds": 10}
    pimc.from_ase("q", molecule("CH3CH2OH"), **options)
    pimc.run(pimc.PMMLangevin(), checkpoint=sys.argv[1], cores=1)
"""


@pytest.mark.long
def test_sigterm_ends_learning_at_once(tmp_path):
    with child_running(LEARNING, tmp_path) as child:
        while not (tmp_path / "learnt-0.npz").exists() and child.poll() is None:
            time.sleep(0.05)
        child.terminate()
        assert child.wait(timeout=10) == -signal.SIGTERM
    assert "training/points" in files.read_arrays(tmp_path / "learnt-0.npz")
