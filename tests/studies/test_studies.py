from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, paper_1d
from tests.support import PAPER_1D


def extrapolated(**options):
    ladder = {"n_beads": (32, 64, 128), "chains": 2, "random_seed": 1, "progressbar": False}
    return pimc.extrapolate_beads(paper_1d.build, "A", **ladder, **options)


def test_extrapolation_covers_the_quantum_limit():
    # The error bar is itself noisy. This many draws keep it under its bound for any seed.
    result = extrapolated(draws=120_000, cores=2)
    assert abs(result.mean - PAPER_1D[None]) < 4 * result.error < 4e-3
    assert abs(result.rungs[32].mean - PAPER_1D[None]) > 4 * result.error


def test_extrapolation_is_the_same_on_an_executor_and_refuses_a_short_ladder():
    with ThreadPoolExecutor(2) as pool:
        assert extrapolated(draws=500, executor=pool) == extrapolated(draws=500, cores=1)
    with pytest.raises(ValueError, match="n_beads"):
        pimc.extrapolate_beads(paper_1d.build, "A", n_beads=(8, 16))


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
