"""Head to head on the paper's three systems."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import pimc_models
import pimc_sampler as pimc
from examples.benchmarks import rivals
from examples.pages import table

# The module, its observable, and the curvature that an expert would whiten with.
SYSTEMS = {
    "1D": (pimc_models.paper_1d, "A", 10.0),
    "2D": (pimc_models.paper_2d, "A", 5.0),
    "two-level": (pimc_models.two_level, "off_diagonal", 4.0),
}
BUILT_IN = {
    "PMMLangevin": "pmm",
    "NUTS": "nuts",
    "HMC": "hmc",
    "nutpie": "nutpie",
    "low-rank nutpie": "nutpie_low_rank",
}
WHITENED = "whitened nutpie"
NORMAL_MODES = "normal modes"
LABELS = [*BUILT_IN, WHITENED, NORMAL_MODES]
# These take so little time that they get three times the seeds.
QUICK = ("PMMLangevin", WHITENED, NORMAL_MODES)
MOST_ERRORS = 4.5


def race(system: str, sizes: tuple[int, ...], seeds: int, cap: float, draws: int) -> pd.DataFrame:
    """A run that meets the cap or misses the exact value has the rate 0.

    A sampler that is out of time on most seeds sits out the rest, and the larger rings.
    """
    module, name, alpha = SYSTEMS[system]
    results = []
    too_slow = set()
    for n_beads in sizes:
        model = module.build(n_beads)
        exact = rivals.exact_value(module, name, n_beads)
        pile, bias = rivals.tuned_normal_modes(model, name, exact, draws)
        entrants = {label: (model, sampler) for label, sampler in BUILT_IN.items()} | {
            WHITENED: (rivals.whitened(model, name, module.BETA, alpha), "nutpie"),
            NORMAL_MODES: (model, pile),
        }
        timeouts = dict.fromkeys(entrants, 0)
        # Seeds are the outer loop, so that a change in the machine's speed touches all alike.
        for seed in range(seeds * (3 if n_beads <= 1024 else 1)):
            for label, entrant in entrants.items():
                if seed >= seeds and label not in QUICK:
                    continue
                print(f"{system}, N = {n_beads}, seed {seed}: {label}", flush=True)
                rows = _heat(
                    label, *entrant, name, exact, seed, draws, 0 if label in too_slow else cap
                )
                timeouts[label] += rows["status"].iloc[0] == "timed out"
                if timeouts[label] > seeds / 2:
                    too_slow.add(label)
                results.append(rows.assign(system=system, n_beads=n_beads, seed=seed, bias=bias))
    return pd.concat(results)


def _heat(
    label: str, model: Any, sampler: Any, name: str, exact: float, seed: int, draws: int, cap: float
) -> pd.DataFrame:
    lost = pd.DataFrame(
        {"sampler": label, "quantity": ["observable", "q centroid", "q centroid²"]}
        | {"status": "timed out", "ess_per_second": 0.0, "ess_per_gradient": 0.0}
    )
    if not cap:
        return lost
    rows = pimc.compare(
        model,
        None if label == WHITENED else name,
        samplers={label: sampler},
        draws=draws,
        tune=100 if label == NORMAL_MODES else None,
        chains=1,
        random_seed=seed,
        time_limit=cap,
    )
    if (rows["status"] != "ok").any():
        return lost
    rows["quantity"] = rows["quantity"].replace(name, "observable")
    observed = rows[rows["quantity"] == "observable"].iloc[0]
    if not abs(observed["estimate"] - exact) < MOST_ERRORS * observed["error"]:
        return lost.assign(status="wrong")
    return rows


def medians(results: pd.DataFrame, quantity: str, column: str = "ess_per_second") -> pd.DataFrame:
    rows = results[results["quantity"] == quantity]
    grid = rows.pivot_table(column, ["system", "n_beads"], "sampler", "median", sort=False)
    return grid.reindex(columns=LABELS)


def tables(results: pd.DataFrame) -> dict[str, str]:
    texts = {}
    for key, quantity in [
        ("observable", "observable"),
        ("centroid", "q centroid"),
        ("centroid_squared", "q centroid²"),
    ]:
        rows = [
            [*case, f"{rates.iloc[0]:.0f}", *map(_ratio, rates.iloc[0] / rates.iloc[1:])]
            for case, rates in medians(results, quantity).iterrows()
        ]
        texts[key] = table(["system", "N", "our ESS/s", *LABELS[1:]], rows)
    firsts = results[results["quantity"] == "observable"].groupby(["system", "n_beads"], sort=False)
    gains = medians(results, "observable", "gain").iloc[:, 0]
    rates = medians(results, "observable")
    rows = []
    for case, runs in firsts:
        best = rates.loc[case].iloc[1:-1].idxmax()
        leads = gains[case] * rates.loc[case].iloc[0] / rates.loc[case, [best, NORMAL_MODES]]
        wrong = runs[runs["status"] == "wrong"]["sampler"].value_counts()
        missed = ", ".join(f"{label} ({count})" for label, count in wrong.items()) or "none"
        rows.append(
            [*case, number(gains[case]), best, *map(_ratio, leads), runs["bias"].iloc[0], missed]
        )
    header = ["system", "N", "gain", "best exact rival", "lead over it", "lead over normal modes"]
    texts["estimator"] = table([*header, "their step and bias", "runs that missed"], rows)
    per_gradient = 1000 * medians(results, "observable", "ess_per_gradient")
    rows = [[*case, *map(number, values)] for case, values in per_gradient.iterrows()]
    texts["gradients"] = table(["system", "N", *LABELS], rows)
    compiling = medians(results[results["seed"] == 0], "observable", "compile_time")
    rows = [[*case, *map(number, row)] for case, row in compiling.iterrows() if case[1] == 128]
    texts["compilation"] = table(["system", "N", *LABELS], rows)
    return texts


def number(value: float) -> str:
    if not 0 < value < float("inf"):
        return "–"
    return f"{float(f'{value:.2g}'):,.10g}"


def _ratio(value: float) -> str:
    return f"**{number(value)}**" if value < 1 else number(value)


def plot(results: pd.DataFrame, path: Path) -> None:
    rates = medians(results, "observable")
    gains = medians(results, "observable", "gain").iloc[:, 0]
    systems = rates.index.unique("system")
    figure, panels = plt.subplots(
        1, len(systems), figsize=(11, 4.4), sharey=True, squeeze=False, layout="constrained"
    )
    for axes, system in zip(panels[0], systems, strict=True):
        for label in LABELS:
            axes.loglog(
                rates.loc[system, label].replace(0, float("nan")),
                "o-",
                linewidth=3 if label == LABELS[0] else 1.2,
            )
        axes.loglog((gains * rates.iloc[:, 0]).loc[system], "o--", color="C0", linewidth=3)
        sizes = rates.loc[system].index
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.set(title=system, xlabel="beads")
        axes.grid(alpha=0.3)
    panels[0, 0].set_ylabel("effective samples per second")
    labels = [*LABELS, "PMMLangevin with control variates"]
    figure.legend(labels, loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)
