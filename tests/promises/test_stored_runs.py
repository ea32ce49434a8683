"""Runs that earlier releases stored open whole, and go on.

Commit 422e723 stored `format_1`, and commit 6c70919 those whose names do not begin with another.
"""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import pimc_sampler as pimc
from pimc_sampler.analysis.estimates import estimate
from tests.promises import stored_runs
from tests.promises.stored_runs import CASES, SEARCH_CALL, SEARCHES, STUDIES, arrays_of
from tests.runs.harness import CALL, assert_same_draws
from tests.support import (
    FEW_BEADS,
    FEW_SAMPLES,
    UNADJUSTED,
    assert_matches,
    assert_within,
    expecting,
    refusal,
    warnings_of,
)

STORED = Path(__file__).with_name("stored")
_QUICK = ("format_1", "in_warm_up", "4345767_jumps", "4345767_replicas")
_LONG = [pytest.mark.long, pytest.mark.both_stacks]
_FEWER_DRAWS = {
    stored_runs.through_ase: 800,
    stored_runs.many_atoms: 300,
    stored_runs.with_a_surrogate: 800,
    stored_runs.with_fitted_forces: 1000,
    stored_runs.with_own_cheap_terms: 1000,
    stored_runs.with_a_learnt_model: 50,
}

pytestmark = pytest.mark.filterwarnings("ignore:The chains have")


@cache
def built(build):
    return build()


def stored_draws(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*.draws")}


def assert_starts_with(idata, case):
    found = arrays_of(idata)
    with np.load(STORED / f"{case}.npz") as stored:
        for name, values in stored.items():
            np.testing.assert_array_equal(found[name][: len(values), :10], values, strict=True)


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[] if case in _QUICK else _LONG) for case in CASES]
)
@expecting(UNADJUSTED, FEW_SAMPLES)
def test_opens_with_every_draw_and_goes_on_to_the_exact_value(case, tmp_path):
    folder = shutil.copytree(STORED / case, tmp_path / "run")
    opened = pimc.load_run(folder)
    assert opened.posterior.sizes["draw"] == 10
    assert_starts_with(opened, case)

    build, options = CASES[case]
    step, name, exact = built(build)
    call = CALL | options | {"checkpoint": folder, "checkpoint_seconds": 60}
    pimc.run(step, draws=15, **call)
    # This one has surrogate transitions on splines, which take a second each.
    draws = 200 if case == "96c3607_fitted" else _FEWER_DRAWS.get(build, 4000)
    extended = pimc.run(step, draws=draws, **call)
    assert_starts_with(extended, case)
    later = extended.isel(draw=slice(10, None))
    if case.endswith("free_edges"):  # a gas has no shape of its own
        assert "has nearly doubled" in refusal(later, name)
        assert_within(estimate(name, later.posterior[name].values), exact)
    else:
        assert_matches(later, name, exact)
    assert_same_draws(pimc.load_run(folder), extended)
    # Their kernel is still here, so their tuning is kept.
    if case.startswith(("c733e02", "4345767", "b76502a_many", "2863a40", "1a2b4eb", "fcdfddb")):
        assert not np.ptp(extended.sample_stats["step_size"].values, axis=1).any()


@pytest.mark.long
def test_a_warm_up_goes_on_with_the_structures_that_it_kept_for_splines(tmp_path):
    """Commit 96c3607 stored this chain after 45 draws of warm-up."""
    folder = shutil.copytree(STORED / "96c3607_fitting", tmp_path / "run")
    step, name, exact = stored_runs.with_fitted_forces()
    idata = pimc.run(step, draws=16, checkpoint=folder, keep_beads=False, **CALL | {"chains": 1})
    found = warnings_of(pimc.thermal_average, idata, name)[0]
    assert found.method == "cheap runs" and abs(found.mean - exact) < 4 * found.error < 0.05 * exact


@pytest.mark.long
@pytest.mark.both_stacks
@expecting(FEW_BEADS)
@pytest.mark.parametrize("case", STUDIES)
def test_a_stored_study_gives_its_result_again_and_goes_on(case, tmp_path):
    folder = shutil.copytree(STORED / case, tmp_path / "study")
    again = STUDIES[case](draws=100, checkpoint=folder, **CALL)
    with np.load(STORED / f"{case}.npz") as stored:
        mean = stored["mean"]
        error = stored["error"]
    assert abs(again.mean - mean) < 0.01 * error
    longer = STUDIES[case](draws=1000, checkpoint=folder, **CALL)
    assert abs(longer.mean - mean) < 4 * error and longer.error < error


@pytest.mark.long
@pytest.mark.both_stacks
@expecting(FEW_BEADS)
@pytest.mark.parametrize("case", SEARCHES)
def test_a_stored_search_gives_its_result_again_and_goes_on_to_a_smaller_error(case, tmp_path):
    folder = shutil.copytree(STORED / case, tmp_path / "search")
    search, asked = SEARCHES[case]
    again = search(error=asked, checkpoint=folder, **SEARCH_CALL)
    assert stored_draws(folder) == stored_draws(STORED / case)
    with np.load(STORED / f"{case}.npz") as stored:
        mean = stored["mean"]
        error = np.max(stored["error"])
    assert np.max(abs(again.mean - mean)) < 0.01 * error
    finer = search(error=asked / 3, checkpoint=folder, **SEARCH_CALL)
    assert np.max(abs(finer.mean - mean)) < 4 * error and np.max(finer.error) < error
