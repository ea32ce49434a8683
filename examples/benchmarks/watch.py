"""The ratios that a change must not spoil, measured in a few minutes."""

import re
import tempfile
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pimc_sampler as pimc
from examples.benchmarks import costs, rivals
from examples.benchmarks.costs import fastest
from examples.benchmarks.samplers import number
from examples.pages import DOCS, table
from pimc_models import neon, paper_1d, paper_2d


def _rows(model: pm.Model, sampler: Any, draws: int, seed: int, **options: Any) -> pd.Series:
    options |= {"draws": draws, "chains": 1, "random_seed": seed, "time_limit": 600}
    return pimc.compare(model, "A", samplers={"one": sampler}, **options).iloc[0]


def _long_rate(model: pm.Model, sampler: str, draws: int, made: int) -> float:
    """ESS per second for so many draws. A slow rival makes fewer, and is scaled up."""
    row = _rows(model, sampler, made, 1)
    factor = draws / made
    return factor * row["ess"] / (row["warmup_time"] + factor * row["sampling_time"])


def _against_nutpie(draws: int) -> dict[str, float]:
    small = paper_1d.build(128)
    large = paper_1d.build(1024)
    ours = [max(_long_rate(x, "pmm", draws, draws) for _ in range(2)) for x in (small, large)]
    plain, low_rank = (_long_rate(small, x, draws, draws) for x in ("nutpie", "nutpie_low_rank"))
    return {
        "our chain over nutpie, 1D, N = 128": ours[0] / plain,
        "over low-rank nutpie": ours[0] / low_rank,
        "over nutpie, N = 1024": ours[1] / _long_rate(large, "nutpie", draws, max(draws // 20, 50)),
    }


def _short_race(draws: int, seeds: int) -> dict[str, float]:
    """The race in which we do worst."""
    model = paper_2d.build(32)
    exact = rivals.exact_value(paper_2d, "A", 32)
    pile = rivals.tuned_normal_modes(model, "A", exact, draws)[0]
    rates = []
    for seed in range(seeds):
        ours, nutpie = (_rows(model, x, draws, seed) for x in ("pmm", "nutpie"))
        theirs = [nutpie, _rows(model, pile, draws, seed, tune=100)]
        rates.append([ours["gain"], *(x["ess_per_second"] for x in (ours, *theirs))])
    gain, chain, nutpie, normal_modes = np.median(rates, axis=0)
    return {
        "our chain over nutpie, 2D, N = 32, a short run": chain / nutpie,
        "with control variates over PILE, the same": gain * chain / normal_modes,
    }


def _overheads(draws: int) -> dict[str, float]:
    model = paper_1d.build(128)
    step = pimc.PMMLangevin(model=model)
    chain = costs.warmed_chain(model)
    run = partial(pimc.run, step, chains=1, **costs.QUIET)
    gradients = np.diff([run(draws=n * draws).sample_stats["n_steps"].sum() for n in (1, 3)])[0]
    short, long, trajectories = fastest(
        partial(run, draws=draws),
        partial(run, draws=3 * draws),
        partial(chain.advance, 0.3, 100, draws // 20),
        repeats=5,
    )
    sample = partial(pm.sample, draws // 4, step=step, model=model, chains=2, **costs.QUIET)
    one, two = fastest(
        *(partial(sample, cores=n, compute_convergence_checks=False) for n in (1, 2)), repeats=2
    )
    ratio = (long - short) / gradients / (trajectories / (5 * draws))
    return {
        "time for a gradient under `run`, over one in a long trajectory": ratio,
        "time of `pm.sample` on two cores, over that on one": two / one,
    }


def _growth(n_cells: int) -> dict[str, float]:
    chains = [costs.warmed_chain(neon.build(8, n), 20) for n in (n_cells, 2 * n_cells)]
    few, many = fastest(*(partial(chain.advance, 0.2, 6, 2) for chain in chains))
    return {"time for a step on neon with eight times the atoms": many / few}


def _cold_start() -> dict[str, float]:
    times = []
    for statement in costs.FIRST_DRAW.values():
        with tempfile.TemporaryDirectory() as cache:
            times.append(costs.in_new_python(statement.format("tune=1, chains=1"), cache))
    return {"time to the first draw from cold caches, over nutpie's": times[0] / times[1]}


def ratios(quick: bool) -> str:
    """Also prints them beside the manual's."""
    draws = 400 if quick else 20_000
    found = _against_nutpie(draws) | _short_race(*((200, 1) if quick else (1000, 7)))
    found |= _overheads(draws) | _growth(3 if quick else 4) | _cold_start()
    rows = [[label, number(value)] for label, value in found.items()]
    page = (DOCS / "benchmarks.md").read_text("utf-8")
    manual = dict(re.findall(r"^\| (.+) \| (\S+) \|$", page, re.MULTILINE))
    print(table(["ratio", "now", "in the manual"], [[*x, manual.get(x[0], "–")] for x in rows]))
    return table(["ratio", "value"], rows)
