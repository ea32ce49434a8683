"""Whether error bars hold: default runs on hard potentials, each beside its exact value."""

import warnings
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc
from examples.benchmarks import cold_wells, hard_potentials, many_atoms
from examples.benchmarks.hard_potentials import FAMILIES, Case, exact_averages, random_case
from examples.pages import table

_COUNTS = ("warned averages beyond 5 errors", "refused averages")


@cache
def _step_for(n_axes: int, n_beads: int) -> tuple[pm.Model, Any]:
    """All potentials of one size share a compiled model, and differ in its data."""
    with pm.Model() as model:
        constants = pm.Data("constants", np.eye(len(hard_potentials.TERMS))[[0, -1]].sum(axis=0))
        direction = pm.Data("direction", np.eye(n_axes)[0])
        across = pm.Data("across", 1.0)
        is_flat = pt.sum(direction**2)

        def along(x: Any) -> Any:
            return pt.sum(direction * x) + (1 - is_flat) * pt.sqrt(pt.sum(x**2) + 1e-30)

        def potential(x: Any) -> Any:
            energy = hard_potentials.profile(along(x), constants, pt.exp, pt.sigmoid)
            return energy + is_flat * across * (pt.sum(x**2) - along(x) ** 2) / 2

        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=n_beads, bead_shape=(n_axes,))
        pimc.Observable("u", q, along)
        pimc.Observable("u2", q, lambda x: along(x) ** 2)
        pimc.KineticEnergy("K", q)
        return model, pimc.PMMLangevin()


def step_for(case: Case) -> Any:
    model, step = _step_for(case.n_axes, case.n_beads)
    data = {"constants": case.constants, "direction": case.direction, "across": case.across}
    pm.set_data(data, model=model)
    return step


def traces_of(step: Any, seed: int, n_runs: int, **call: int) -> Iterator[Any]:
    """Runs of two chains."""
    idata = pimc.run(step, chains=2 * n_runs, cores=1, random_seed=seed, progressbar=False, **call)
    for run in range(n_runs):
        yield idata.isel(chain=[2 * run, 2 * run + 1], missing_dims="ignore")


def judged(idata: Any, exact: dict[str, float]) -> Iterator[dict[str, Any]]:
    """A row for each average. The exact value is for as many beads, so those are no excuse."""
    for name, value in exact.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                average = pimc.thermal_average(idata, name)
            except ValueError as refusal:
                yield {"name": name, "warned": True, "excused": True, "warnings": [str(refusal)]}
                continue
        texts = [str(x.message) for x in caught if x.category is pimc.AccuracyWarning]
        yield {
            "name": name,
            "score": (average.mean - value) / average.mcse,
            "gain": average.gain,
            "warned": bool(texts),
            "excused": any("n_beads" not in text for text in texts),
            "warnings": texts,
        }


def sweep(numbers: Iterable[int], n_runs: int) -> pd.DataFrame:
    rows = []
    for number in numbers:
        for half, families in FAMILIES.items():
            for family in families:
                case = random_case(family, number)
                labels = {"half": half, "family": family, "number": number}
                exact = exact_averages(case)
                for run, idata in enumerate(traces_of(step_for(case), number, n_runs)):
                    rows += [labels | {"run": run} | row for row in judged(idata, exact)]
    return pd.DataFrame(rows)


def summary(rows: pd.DataFrame) -> dict[str, float]:
    """A run counts by the worst of its averages that came without a warning."""
    scores = rows["score"].abs().where(~rows["excused"], 0.0)
    runs = rows.assign(score=scores).groupby(["family", "number", "run"])
    worst = runs["score"].max()
    is_position = rows["name"] != "K"
    return {
        "runs": len(worst),
        "worst": worst.max(),
        "warned, beyond 5": (rows[rows["excused"]]["score"].abs() > 5).sum(),
        "refused": rows["score"].isna().sum(),
        "beyond 3.5": (worst > 3.5).mean(),
        "quiet": 1 - rows["warned"][is_position].mean(),
        "quiet K": 1 - rows["warned"][~is_position].mean(),
        "gain": rows["gain"][is_position].median(),
    }


def honesty(n_potentials: int, n_runs: int) -> str:
    """So many potentials from each family."""
    rows = sweep(range(n_potentials), n_runs)
    lines = []
    for half, families in FAMILIES.items():
        parts = {family: rows[rows["family"] == family] for family in families}
        for label, part in (parts | {f"**{half} half**": rows[rows["half"] == half]}).items():
            runs, worst, *counts, beyond, quiet, quiet_k, gain = summary(part).values()
            shares = (f"{100 * x:.0f}" for x in (quiet, quiet_k))
            lines.append(
                [
                    label,
                    runs,
                    f"{worst:.1f}",
                    f"{100 * beyond:.1f}",
                    *shares,
                    f"{gain:.3g}",
                    *counts,
                ]
            )
    header = [
        "family",
        "runs",
        "worst / errors",
        "beyond 3.5 / %",
        "u, u² quiet / %",
        "K quiet / %",
    ]
    return table([*header, "median gain", *_COUNTS], lines)


def slow_sweep(numbers: Iterable[int]) -> pd.DataFrame:
    """For each case, a default run and a short one. Hard potentials have only the short one."""
    makers = dict.fromkeys(cold_wells.FAMILIES, (cold_wells, cold_wells.step_for))
    makers |= dict.fromkeys(many_atoms.FAMILIES, (many_atoms, many_atoms.step_for))
    makers |= {x: (hard_potentials, step_for) for half in FAMILIES.values() for x in half}
    rows = []
    for number in numbers:
        short = {"draws": int(np.random.default_rng(number).integers(200, 501)), "tune": 200}
        for family, (module, make_step) in makers.items():
            case = module.random_case(family, number)
            exact = module.exact_averages(case)
            is_hard = module is hard_potentials
            for length, call in [("default", {}), ("short", short)][is_hard:]:
                (idata,) = traces_of(make_step(case), number, 1, **call)
                group = "hard potentials" if is_hard else family
                labels = {"group": group, "family": family, "number": number, "run": length}
                rows += [labels | row for row in judged(idata, exact)]
    return pd.DataFrame(rows)


def slow_honesty(rows: pd.DataFrame) -> str:
    """Here a run is quiet if it has no warning but about its number of beads."""
    lines = []
    parts = [*rows.groupby(["run", "group"], sort=False), (("both", "**all**"), rows)]
    for (length, group), part in sorted(parts, key=lambda x: "dsb".index(x[0][0][0])):
        runs, worst, warned, refused, beyond, *_ = summary(part).values()
        quiet = 1 - part.groupby(["family", "number", "run"])["excused"].any().mean()
        shares = f"{100 * beyond:.1f}", f"{100 * quiet:.0f}"
        lines.append([group, length, runs, f"{worst:.1f}", *shares, warned, refused])
    return table(
        ["family", "length", "runs", "worst / errors", "beyond 3.5 / %", "quiet / %", *_COUNTS],
        lines,
    )
