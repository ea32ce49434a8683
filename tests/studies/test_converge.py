import re
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, morse_oh, paper_1d, two_level
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.runs import launch, worker
from pimc_sampler.runs.request import Request
from pimc_sampler.runs.run import launched
from pimc_sampler.studies import accounts, driver
from pimc_sampler.studies.bead_limit import converge as module
from pimc_sampler.studies.bead_limit.limits import from_two_rings
from pimc_sampler.studies.bead_limit.models import Quantity
from tests.support import PAPER_1D, TWO_LEVEL, warnings_of

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.fixture(scope="module", autouse=True)
def steps_are_made_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "step_for", cache(module.step_for))
        yield


def assert_reaches(result, exact, error):
    assert result.reached and abs(result.mean - exact) <= 4 * result.error <= 4 * error, result


def test_the_1d_example_resumes_and_shows_its_progress(tmp_path, capsys):
    call = partial(pimc.converge, paper_1d.build, "A", checkpoint=tmp_path, **QUIET)
    result, found = warnings_of(call, error=2e-4, progressbar=True)
    assert_reaches(result, PAPER_1D[None], 2e-4)
    assert not found and "more calls" in capsys.readouterr().out
    stored = {path: path.read_bytes() for path in tmp_path.glob("*/*.draws")}
    assert call(error=2e-4).mean == result.mean
    assert all(path.read_bytes() == content for path, content in stored.items())


@pytest.fixture
def clock(monkeypatch):
    """One on which each draw of a chain takes a millisecond, and all else no time."""
    now = [0.0]
    draw = pimc.PMMLangevin.step

    def step(self, point):
        now[0] += 1e-3
        return draw(self, point)

    monkeypatch.setattr(pimc.PMMLangevin, "step", step)
    fake = SimpleNamespace(monotonic=lambda: now[0], perf_counter=lambda: now[0])
    for owner in (accounts, driver, launch, worker):
        monkeypatch.setattr(owner, "time", fake)
    return now


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_budget_ends_it_with_what_it_has(clock):
    call = partial(warnings_of, pimc.converge, paper_1d.build, "A", **QUIET)
    result, found = call(error=2e-5, budget=100)
    assert not result.reached and abs(result.mean - PAPER_1D[None]) < 4 * result.error < 4e-3
    assert "in this budget. It needs about" in found[0] and "budget has ended" in found[-1]
    # The whole budget is used, and a chain looks at the clock every tenth of a second.
    assert 100 <= clock[0] <= 100.1 and result.draws > 30_000


def test_a_budget_too_small_for_a_pilot_gives_no_number():
    with pytest.warns(pimc.AccuracyWarning, match="budget has ended") as caught:
        result = pimc.converge(paper_1d.build, "A", error=1e-3, budget=1e-9, **QUIET)
    assert not result.reached and np.isnan(result.mean) and caught[-1].filename == __file__


@pytest.mark.exhaustive
@pytest.mark.long
def test_the_time_left_counts_only_new_draws(clock, capsys):
    """With two rings, the shorter often has all its draws already."""
    build = partial(paper_1d.build, action="suzuki_chin")
    options = QUIET | {"progressbar": True, "budget": 600}
    result, found = warnings_of(pimc.converge, build, "A", error=3e-4, **options)
    forecasts = re.findall(r"calls, or 0:(\d+):(\d+)", capsys.readouterr().out)
    assert result.reached and not found
    assert 0 < max(60 * int(m) + int(s) for m, s in forecasts) < 2 * clock[0]


def test_an_interruption_keeps_what_it_has_and_names_no_folder_that_is_gone(monkeypatch, tmp_path):
    draw = pimc.PMMLangevin.step

    def stop_beyond_the_pilot(error):
        def step(self, point):
            if len(point["q"]) > 16:
                raise error
            return draw(self, point)

        monkeypatch.setattr(pimc.PMMLangevin, "step", step)

    call = partial(warnings_of, pimc.converge, paper_1d.build, "A", error=2e-4, **QUIET)
    stop_beyond_the_pilot(KeyboardInterrupt)
    result, found = call()
    assert not result.reached and result.n_beads == 16 and "interrupted" in found[0]
    with pytest.raises(KeyboardInterrupt, match="same call to resume"):
        call(checkpoint=tmp_path)
    stop_beyond_the_pilot(RuntimeError)
    with pytest.raises(RuntimeError, match="Give a checkpoint="):
        call()


def test_a_run_stops_when_its_time_is_up():
    step = pimc.PMMLangevin(model=harmonic.build(8))
    request = Request(10, 10**9, 2, 1, 1, None, None, False, deadline=time.monotonic() + 0.05)
    with launched(step, request) as under_way:
        assert under_way.finish() is None


@pytest.mark.parametrize("seed", [np.random.default_rng, np.int32], ids=["Generator", "int32"])
def test_it_takes_the_seeds_that_run_takes(seed):
    call = partial(pimc.converge, paper_1d.build, "A", error=1e-14, progressbar=False, cores=1)
    first, again, other = (warnings_of(call, random_seed=seed(n))[0].mean for n in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("checkpoint", ["", 5])
def test_a_checkpoint_that_is_no_path_is_refused(checkpoint):
    with pytest.raises(TypeError, match=f"checkpoint={checkpoint!r} is not a path"):
        pimc.converge(paper_1d.build, "A", error=1.0, checkpoint=checkpoint, **QUIET)


def test_an_error_out_of_reach_is_said_so_at_once():
    result, found = warnings_of(pimc.converge, paper_1d.build, "A", error=1e-14, **QUIET)
    assert not result.reached and result.draws == 1000 and "cannot reach error=1e-14" in found[0]


@pytest.mark.long
@pytest.mark.exhaustive
def test_an_action_without_a_bead_error_on_an_executor():
    with ThreadPoolExecutor(2) as executor:
        build = partial(paper_1d.build, action="suzuki_chin")
        result = pimc.converge(build, "A", error=3e-4, executor=executor, **QUIET)
    assert_reaches(result, PAPER_1D[None], 3e-4)


@pytest.mark.exhaustive
@pytest.mark.long
def test_two_rings_that_are_far_from_their_leading_order():
    """From 16 and 32 beads, Richardson's rule leaves this ring six such errors off."""

    def potential(x):
        return 10 * (1 - pm.math.exp(-x)) ** 2 + x**2 / 5

    def build(n_beads):
        with pm.Model() as model:
            q = pimc.RingPolymer("q", potential, beta=6.0, n_beads=n_beads, action="suzuki_chin")
            pimc.Observable("x", q, lambda x: x)
        return model

    exact = pimc.exact_average(potential, lambda x: x, beta=6.0, interval=(-2, 5))
    assert_reaches(pimc.converge(build, "x", error=5e-4, **QUIET), exact, 5e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("system", "name", "error", "exact"),
    [
        (paper_1d, "A", 3e-4, PAPER_1D[None]),
        (morse_oh, "E", 5e-6, 0.00841906),
        (two_level, "off_diagonal", 2e-4, TWO_LEVEL["off_diagonal"][None]),
    ],
    ids=["1D", "OH", "two levels"],
)
@pytest.mark.exhaustive
def test_the_error_covers_over_50_seeds(system, name, error, exact):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pimc.AccuracyWarning)
        results = [
            pimc.converge(system.build, name, error=error, **QUIET | {"random_seed": seed})
            for seed in range(50)
        ]
    scores = np.array([(x.mean - exact) / x.error for x in results])
    print(name, scores.mean(), scores.std(), {(x.n_beads) for x in results}, results[0])
    assert all(x.reached for x in results)
    # An honest error leaves more than 7 of 50 beyond two of it once in 500 times.
    assert np.sum(abs(scores) > 2) <= 7 and abs(scores).max() < 4.5


@pytest.mark.exhaustive
@pytest.mark.long
def test_a_heat_capacity_with_the_samplers_options():
    def build(n_beads):
        with harmonic.build(n_beads, beta=2.0) as model:
            pimc.TotalEnergy("energy", model["q"])
        return model

    exact = 1 / np.sinh(1.0) ** 2
    options = {"heat_capacity": True, "replicas": 2, **QUIET}
    assert_reaches(pimc.converge(build, "energy", error=0.02, **options), exact, 0.02)
    fit = pimc.extrapolate_beads(build, "energy", n_beads=(8, 16, 32), draws=2000, **options)
    assert abs(fit.mean - exact) < 4 * fit.error < 0.2 and fit.unit == "k_B"
    with pytest.raises(ValueError, match="no TotalEnergy"):
        pimc.converge(build, "q2", error=0.02, **options)
    with pytest.raises(ValueError, match="replicas=0"):
        pimc.converge(build, "q2", error=0.02, replicas=0)


@pytest.mark.long
def test_the_run_with_half_the_beads_must_mix_too():
    sound = pimc.run(pimc.PMMLangevin(model=harmonic.build(32)), chains=2, **QUIET)
    stuck = sound.copy()
    wanted = Quantity("q2", False)
    stuck.posterior["q2"] = sound.posterior["q2"] + sound.posterior["chain"]
    assert from_two_rings(Trace(sound), Trace(sound), wanted).is_mixed
    limit = from_two_rings(Trace(sound), Trace(stuck), wanted)
    assert not limit.is_mixed
    assert any("chains disagree" in x for each in limit.checked for x in each.warnings())
