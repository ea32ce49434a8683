import itertools
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, paper_1d
from pimc_sampler.studies.bead_limit.extrapolate import _fit


def extrapolated(**options):
    ladder = {"n_beads": (32, 64, 128), "chains": 2, "random_seed": 1, "progressbar": False}
    return pimc.extrapolate_beads(paper_1d.build, "A", **ladder, **options)


def rungs(means, errors):
    return {n: pimc.ThermalAverage("A", means[n], errors[n], 1e3, 1.0) for n in means}


@pytest.mark.parametrize("powers", [(2, 4), (4, 6), (1, 2)])
def test_the_fit_is_exact_for_its_own_form(powers):
    sizes = (8, 12, 16, 40)
    means = {n: np.array([3.0, -1.0]) + 5 / n ** powers[0] - 70 / n ** powers[1] for n in sizes}
    errors = {n: np.array([0.1, 2.0]) / n for n in sizes}
    np.testing.assert_allclose(_fit(rungs(means, errors), powers)[0], [3.0, -1.0], rtol=1e-10)


def test_the_fit_weighs_rungs_by_their_errors_and_propagates_them():
    means = {4: 1.0, 8: 1.5, 16: 1.4, 32: 1.7}
    errors = {4: 0.3, 8: 0.01, 16: 0.2, 32: 0.05}
    x = np.array(list(means)) ** -2.0
    y = list(means.values())
    w = 1 / np.array([*errors.values()])
    line, covariance = np.polyfit(x, y, 1, w=w, cov="unscaled")
    assert _fit(rungs(means, errors), (2,)) == pytest.approx((line[1], covariance[1, 1] ** 0.5))


@pytest.mark.long
def test_extrapolation_removes_most_of_the_finest_rings_error():
    ladder = (4, 6, 8)
    limit = harmonic.exact(5.0)
    exact = {n: harmonic.exact(5.0, n) for n in ladder}
    with pytest.warns(pimc.AccuracyWarning, match="too few beads"):
        result = pimc.extrapolate_beads(
            harmonic.build,
            "q2",
            n_beads=ladder,
            draws=5000,
            chains=2,
            cores=2,
            random_seed=1,
            progressbar=False,
        )
    intercept = np.polyfit(np.array(ladder) ** -2.0, list(exact.values()), 2)[-1]
    assert abs(result.mean - intercept) < 4 * result.mcse
    assert abs(intercept - limit) + 4 * result.mcse < (limit - exact[8]) / 2
    assert abs(intercept - limit) < result.error


@pytest.mark.long
@pytest.mark.both_stacks
def test_extrapolation_is_the_same_on_an_executor_and_refuses_a_short_ladder():
    with ThreadPoolExecutor(2) as pool:
        assert (
            extrapolated(draws=500, executor=pool).rungs == extrapolated(draws=500, cores=1).rungs
        )
    with pytest.raises(ValueError, match="n_beads"):
        pimc.extrapolate_beads(paper_1d.build, "A", n_beads=(8, 16))


def test_a_chain_with_wells_compiles_nothing_as_it_runs(monkeypatch):
    """On an executor's threads, that would race with whatever else compiles."""
    model = paper_1d.build(32)
    step = pimc.PMMLangevin(model=model)
    point = model.initial_point()
    monkeypatch.delattr("pytensor.function")
    step.step(point)
    step.stop_tuning()
    assert np.isfinite(step.step(point)[1][0]["A_pimc_at_wells"]).all()


@pytest.mark.long
@pytest.mark.both_stacks
def test_compare():
    samplers = {
        "ours": "pmm",
        "nuts": "nuts",
        "nutpie": "nutpie_low_rank",
        "pimd": lambda: pimc.NormalModeLangevin(step_size=0.1, n_steps=10),
    }
    table = pimc.compare(harmonic.build(8), samplers=samplers, random_seed=1)
    assert list(table["quantity"][:3]) == ["q2", "q centroid", "q centroid²"]
    rows = table[table["quantity"] == "q2"].set_index("sampler")
    assert list(rows.index) == list(samplers)
    assert np.all(abs(rows["estimate"] - harmonic.exact(5.0, 8)) < 4 * rows["error"])
    seconds = rows["warmup_time"] + rows["sampling_time"]
    np.testing.assert_allclose(rows["ess_per_second"], rows["ess"] / seconds)
    assert rows["ess_per_gradient"]["pimd"] == pytest.approx(rows["ess"]["pimd"] / 20_000)
    figure = pimc.plot_comparison(table)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == list(samplers)
    plt.close(figure)


def test_compare_stops_at_its_time_limit_and_refuses_unknown_samplers():
    table = pimc.compare(harmonic.build(8), samplers=["pmm"], time_limit=1e-9)
    assert list(table["status"]) == ["timed out"]
    with pytest.raises(ValueError, match="samplers='gibbs'"):
        pimc.compare(harmonic.build(8), samplers=["pmm", "gibbs"])


def test_ctrl_c_ends_a_study_and_not_only_its_present_run(monkeypatch):
    calls = itertools.count()
    draw = pimc.PMMLangevin.step

    def interrupted(self, point):
        if next(calls) == 150:
            raise KeyboardInterrupt
        return draw(self, point)

    monkeypatch.setattr(pimc.PMMLangevin, "step", interrupted)
    options = {"draws": 100, "tune": 100, "cores": 1, "progressbar": False}
    with pytest.raises(KeyboardInterrupt, match="Give a checkpoint="):
        pimc.extrapolate_beads(harmonic.build, "q2", n_beads=(8, 16, 32), **options)
