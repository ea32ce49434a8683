"""What a cluster, a locked-down machine or a huge request can do to a run."""

import datetime
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from ase import Atoms
from ase.calculators.morse import MorsePotential

import pimc_sampler as pimc
from pimc_models import harmonic, two_level
from pimc_sampler import _memory
from pimc_sampler.runs import files, probes
from pimc_sampler.sampler import chain
from tests.runs.harness import CALL
from tests.support import sample


class Offset(MorsePotential):
    def calculate(self, *arguments, **options):
        super().calculate(*arguments, **options)
        self.results["energy"] = self.results["free_energy"] = self.results["energy"] - 3083


@pytest.mark.parametrize("through_ase", [True, False])
def test_a_large_zero_of_energy_hides_no_change_of_model(through_ase, tmp_path):
    def run(stiffness, length):
        with pm.Model():
            if through_ase:
                bond = Offset(epsilon=11.0, r0=length, rho0=length * np.sqrt(stiffness / 22))
                atoms = Atoms("CO", [[0, 0, 0], [0, 0, 1.13]], calculator=bond)
                pimc.from_ase("q", atoms, temperature=300, n_beads=2, surrogate=False)
            else:
                potential = lambda r: stiffness / 2 * (r - length) ** 2 - 1e13  # noqa: E731
                pimc.RingPolymer("q", potential, beta=1.0, n_beads=2)
            return pimc.run(pimc.PMMLangevin(), draws=3, checkpoint=tmp_path, **CALL | {"tune": 0})

    np.testing.assert_array_equal(run(119, 1.13).posterior["q"], run(119, 1.13).posterior["q"])
    with pytest.raises(pimc.CheckpointError, match="another model"):
        run(90, 1.18)


def test_an_older_run_may_differ_at_its_very_start_but_nowhere_else():
    stored = list(np.arange(1.0, 17))
    assert probes.exact_probes_agree(stored, [0.0, *stored[1:], 5.0])
    assert not probes.exact_probes_agree(stored, [*stored[:-1], 0.0, 5.0])
    assert not probes.exact_probes_agree(stored, [0.0, *stored[1:]])


def test_a_failure_that_does_not_recur_is_an_error(monkeypatch):
    step = pimc.PMMLangevin(model=harmonic.build(8))
    monkeypatch.setattr(chain.loop, "make_draws", lambda *_: 0)
    with pytest.raises(RuntimeError, match="tried again"):
        pimc.run(step, **CALL)


@pytest.mark.parametrize("version", [1, 2])
def test_a_nested_control_group_that_others_have_nearly_filled(version, tmp_path, monkeypatch):
    settings = {
        1: {
            "own": "4:memory:/slurm/job/task\n3:cpu,cpuacct:/slurm/job\n",
            "memory/slurm/job/memory.limit_in_bytes": str(2**33),
            "memory/slurm/job/memory.usage_in_bytes": str(2**33 - 2**27),
            "memory/slurm/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {2**27}\n",
        },
        2: {
            "own": "0::/slurm/job/task\n",
            "slurm/job/task/memory.max": "max",
            "slurm/job/memory.max": str(2**33),
            "slurm/job/memory.current": str(2**33 - 2**27),
            "slurm/job/memory.stat": f"anon 5\nactive_file {2**26}\ninactive_file {2**26}\n",
        },
    }[version]
    for name, text in settings.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUP_ROOT", tmp_path)
    assert _memory.available_bytes() == 2**28


CAPPED = """
import resource, numba.core.caching, numpy as np, psutil, pymc as pm, pytest

def unwritable(locator):
    raise PermissionError

# As for a read-only install and home, whoever runs this.
for locator in ("InTreeCacheLocator", "UserWideCacheLocator"):
    getattr(numba.core.caching, locator).ensure_cache_path = unwritable
import pimc_sampler as pimc
from pimc_sampler import _memory
from pimc_sampler.forces.pairs.sums import histogram
assert list(histogram(np.ones((1, 1)), np.array([0.0, 2.0]))) == [1]

resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30, -1))
assert _memory.available_bytes() <= 2**30
with pm.Model():
    with pytest.raises(ValueError, match="200 levels, and the limit is 64"):
        pimc.MultiLevelRingPolymer("q", lambda x: [[x] * 200] * 200, beta=1, n_beads=8)
    with pytest.raises(ValueError, match="n_beads=1048576.*the limit is"):
        pimc.RingPolymer("q", pm.math.sum, beta=1, n_beads=2**20, bead_shape=(1000, 3))
    with pytest.raises(MemoryError, match="n_beads=4096.*the limit here"):
        pimc.RingPolymer("q", pm.math.sum, beta=1, n_beads=4096, bead_shape=(1000, 3))
    with pytest.raises(MemoryError, match="pairs of 10000 atoms.*cutoff"):
        pimc.RingPolymer("q", pimc.pair_potential(abs), beta=1, n_beads=2, bead_shape=(10**4, 3))
    with pytest.raises(MemoryError, match="pairs of 500 atoms, with n_beads=128.*cutoff"):
        pairs = pimc.pair_potential(abs, box=9.0)
        pimc.RingPolymer("q", pairs, beta=1, n_beads=128, bead_shape=(500, 3))
    with pytest.raises(MemoryError, match="60000 particles"):
        options = {"bead_shape": (60_000,), "statistics": "bose"}
        pimc.RingPolymer("q", pm.math.sum, beta=1, n_beads=2, **options)
"""

# A small run compiles what can be shared. The cap is then what the package asks for, and a margin
# for compiling the rest.
AT_THE_LIMIT = """
import resource, sys, psutil
from examples.benchmarks import memory
from pimc_sampler import _memory

case, asked = sys.argv[1], []
n_atoms, n_beads, draws = map(int, sys.argv[2:])
memory.sample(getattr(memory, case), 100 if case == "batch" else 216, 2)

class Room:
    def __lt__(self, needed):
        asked.append(needed)
        cap = psutil.Process().memory_info().vms + max(asked) + 2**27
        if needed == max(asked):
            resource.setrlimit(resource.RLIMIT_AS, (int(cap), -1))
        return False

_memory.available_bytes = Room
memory.sample(getattr(memory, case), n_atoms, n_beads, draws=draws)
assert max(asked) > 2**28
"""


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="It uses Linux's limits.")
@pytest.mark.parametrize(
    "case",
    [
        "ring 2000 128 0",
        "batch 2000 128 0",
        "pairs 216 32 0",
        "bosons 1500 4 0",
        "ring 10 512 4800",
    ],
)
def test_what_is_accepted_fits_under_a_cap(case):
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", AT_THE_LIMIT, *case.split()], check=True, cwd=root)


@pytest.mark.skipif(sys.platform != "linux", reason="It uses Linux's limits.")
@pytest.mark.long
def test_without_a_cache_and_under_a_cap_on_memory():
    environment = {key: x for key, x in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    subprocess.run([sys.executable, "-c", CAPPED], check=True, env=environment)


def test_a_model_has_a_graph_but_no_prior_predictive():
    for model in (harmonic.build(8), two_level.build(4, marginalize=False)):
        assert "q --> q_potential_action" in pm.model_to_mermaid(model)
    with pytest.raises(NotImplementedError, match="no prior predictive"):
        pm.sample_prior_predictive(model=harmonic.build(8), compile_kwargs={"mode": "FAST_COMPILE"})


def test_dates_and_a_generator_are_as_in_pm_sample(tmp_path):
    coords = {"day": pd.date_range("2020-01-01", periods=2), "due": [datetime.date(2020, 1, 1)]}
    with harmonic.build(8) as model:
        model.add_coords(coords)
        pm.Deterministic("x", model["q"][:2, None], dims=("day", "due"))
        step = pimc.PMMLangevin()
    rng = np.random.default_rng([3, 4]).spawn(2)[1]
    options = {"draws": 9, "tune": 9, "chains": 2}
    theirs = sample(model, step, random_seed=rng, **options).posterior["x"]
    ours = pimc.run(step, random_seed=rng, checkpoint=tmp_path, cores=1, **options).posterior["x"]
    assert ours.equals(theirs)
    assert pimc.run(step, checkpoint=tmp_path, cores=1, **options).posterior["x"].equals(theirs)
    assert pimc.load_run(tmp_path).posterior["day"].equals(theirs["day"])


def test_a_rename_is_retried_and_its_folder_synced(tmp_path, monkeypatch):
    events = []
    replace = Path.replace
    fsync = os.fsync

    def busy_once(draft, path):
        events.append("rename")
        if events.count("rename") == 1:
            raise PermissionError
        return replace(draft, path)

    def noting(descriptor):
        events.append("folder" if os.path.isdir(descriptor) else "file")
        fsync(descriptor)

    monkeypatch.setattr(Path, "replace", busy_once)
    monkeypatch.setattr(os, "fsync", noting)
    files.replace_file(tmp_path / "a", b"new")
    assert (tmp_path / "a").read_bytes() == b"new"
    assert events == ["file", "rename", "rename", "folder"]
