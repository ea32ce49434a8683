import errno
import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from filelock import FileLock

import pimc_sampler as pimc
from pimc_models import harmonic, two_level
from pimc_sampler.runs.stores import FileStore
from pimc_sampler.sampler.moves import BEAD_MOVES, Move, Proposal
from tests.runs.harness import CALL, assert_same_draws
from tests.support import sample


@pytest.fixture(scope="module")
def step():
    return pimc.PMMLangevin(model=harmonic.build(8))


@pytest.fixture
def folder(step, tmp_path):
    pimc.run(step, draws=50, checkpoint=tmp_path / "run", **CALL)
    return tmp_path / "run"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".lock"}


def assert_refused(message, step, folder, **changes):
    before = contents(folder)
    with pytest.raises(pimc.CheckpointError, match=message):
        pimc.run(step, checkpoint=folder, **CALL | {"draws": 100} | changes)
    assert contents(folder) == before


def test_run_returns_what_pm_sample_returns(step):
    theirs = sample(step._model, step, draws=50, tune=CALL["tune"], chains=2)
    ours = pimc.run(step, draws=50, **CALL)
    assert type(ours) is type(theirs)
    assert_same_draws(ours, theirs)
    for name in theirs.constant_data:
        np.testing.assert_array_equal(ours.constant_data[name], theirs.constant_data[name])


def test_100_draws_equal_50_and_50(step, folder):
    whole = pimc.run(step, draws=100, **CALL)
    assert_same_draws(pimc.run(step, draws=100, checkpoint=folder, **CALL | {"cores": 2}), whole)
    before = contents(folder)
    assert_same_draws(pimc.run(step, draws=100, checkpoint=folder, **CALL), whole)
    fewer = pimc.run(step, draws=20, checkpoint=folder, **CALL | {"random_seed": None})
    assert_same_draws(fewer, whole.isel(draw=slice(20)))
    assert_same_draws(pimc.load_run(folder), whole)
    assert contents(folder) == before


def beside_nuts():
    with pm.Model():
        scale = pm.HalfNormal("scale")
        pimc.RingPolymer("q", lambda x: (x - scale) ** 2 / 2, beta=5.0, n_beads=8)
        return pimc.PMMLangevin()


def beside_hopping():
    return pimc.Langevin(step_size=0.04, model=two_level.build(32, marginalize=False))


@pytest.mark.long
@pytest.mark.both_stacks
@pytest.mark.parametrize("make", [beside_nuts, beside_hopping])
def test_compound_steps_resume_too(make, tmp_path):
    step = make()
    pimc.run(step, draws=30, checkpoint=tmp_path, **CALL)
    resumed = pimc.run(step, draws=60, checkpoint=tmp_path, **CALL)
    assert_same_draws(resumed, pimc.run(step, draws=60, **CALL), groups=["posterior"])


@pytest.mark.parametrize(
    "change", [{"random_seed": 2}, {"tune": 7}, {"chains": 3}, {"keep_beads": False}]
)
def test_another_setting_is_refused(step, folder, change):
    assert_refused(f"not {next(iter(change))}=", step, folder, **change)


def test_another_step_or_model_is_refused(step, folder):
    assert_refused("step=", pimc.PMMLangevin(friction=2.0, model=step._model), folder)
    with pm.Model():
        q = pimc.RingPolymer("q", lambda x: 0.5001 * x**2, beta=5.0, n_beads=8)
        pimc.Observable("q2", q, lambda x: x**2)
        assert_refused("another model", pimc.PMMLangevin(), folder)


@pytest.mark.parametrize("name", ["run.json", "constants.npz", "chain-1.npz", "chain-1.draws"])
@pytest.mark.parametrize("harm", ["cut", "flip", "delete"])
def test_damage_is_refused(step, folder, name, harm):
    content = bytearray((folder / name).read_bytes())
    for index in range(len(content) // 2, len(content) // 2 + 200):
        content[index] ^= 1
    (folder / name).write_bytes(content if harm == "flip" else content[:100])
    if harm == "delete":
        (folder / name).unlink()
    assert_refused(f"{name}.*damaged", step, folder)
    with pytest.raises(pimc.CheckpointError, match="damaged"):
        pimc.load_run(folder)


def test_newer_foreign_and_busy_folders_are_refused(step, folder, tmp_path):
    with FileLock(folder / "run.lock"):
        assert_refused("another process", step, folder)
    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(manifest | {"version": 2}))
    assert_refused("newer format", step, folder)
    (notes := tmp_path / "notes").mkdir()
    (notes / "thesis.tex").write_text("precious")
    assert_refused("something else", step, notes)
    assert [path.name for path in notes.iterdir()] == ["thesis.tex"]


def test_a_full_disk_loses_no_finished_draw(step, tmp_path, monkeypatch):
    write = FileStore._write_at
    measured = []

    def limited(store, offset, content):
        measured.append(store.count)
        if offset + len(content) > 20_000:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(store, offset, content)

    with monkeypatch.context() as patch:
        patch.setattr(FileStore, "_write_at", limited)
        with pytest.raises(pimc.CheckpointError, match="No space.*same call to resume"):
            pimc.run(step, draws=500, checkpoint=tmp_path, **CALL)
    assert pimc.load_run(tmp_path, chains=[0]).posterior.sizes["draw"] == max(measured) > 0
    resumed = pimc.run(step, draws=500, checkpoint=tmp_path, **CALL)
    assert_same_draws(resumed, pimc.run(step, draws=500, **CALL))


@pytest.mark.parametrize(
    ("code", "remedy"),
    [(errno.EROFS, "Allow"), (errno.EACCES, "Allow"), (errno.ENOSPC, "Free some space")],
)
@pytest.mark.parametrize("name", ["new", "run.json.tmp", "constants.npz.tmp", "chain-0.npz.tmp"])
def test_a_folder_that_cannot_be_written(step, tmp_path, monkeypatch, code, remedy, name):
    def refusing(method):
        def call(path, *arguments, **options):
            if path.name == name:
                raise OSError(code, os.strerror(code), str(path))
            return method(path, *arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for method in ("mkdir", "touch"):
            patch.setattr(Path, method, refusing(getattr(Path, method)))
        with pytest.raises(pimc.CheckpointError, match=f"checkpoint=.*{remedy}") as caught:
            pimc.run(step, draws=9, checkpoint=tmp_path / "new", **CALL)
    assert os.strerror(code) in str(caught.value)
    assert pimc.run(step, draws=9, checkpoint=tmp_path / "new", **CALL).posterior.sizes["draw"] == 9


@pytest.mark.long
def test_without_beads_memory_grows_only_by_scalars():
    step = pimc.PMMLangevin(model=harmonic.build(512))
    peaks = []
    for draws in (10, 500, 5000):
        tracemalloc.start()
        idata = pimc.run(step, draws=draws, keep_beads=False, **CALL)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert list(idata.posterior) == ["q2"]
    recorded = sum(x.nbytes for x in idata.sample_stats.data_vars.values()) / (2 * 5000)
    # In bytes a draw, where beads would take 4096.
    assert (peaks[2] - peaks[1]) / (2 * 4500) < recorded + 40 < 4096 / 7
    with pytest.raises(MemoryError, match="draws=.*keep_beads=False"):
        pimc.run(step, draws=10**10, **CALL)


def test_a_move_may_save_any_name_without_changing_the_step(tmp_path):
    class Clashing(Move):
        name = "clashing"
        _SAVED = ("mean_log_step",)
        mean_log_step = -3.0

        def propose(self, value, density, rng):
            return Proposal(value, 0.0)

    BEAD_MOVES.append(Clashing)
    try:
        step = pimc.PMMLangevin(model=harmonic.build(8))
    finally:
        BEAD_MOVES.remove(Clashing)
    pimc.run(step, draws=10, checkpoint=tmp_path, **CALL)
    resumed = pimc.run(step, draws=20, checkpoint=tmp_path, **CALL)
    assert_same_draws(resumed, pimc.run(step, draws=20, **CALL))
