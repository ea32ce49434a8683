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
WHITENED, NORMAL_MODES = "whitened nutpie", "normal modes"
LABELS = [*BUILT_IN, WHITENED, NORMAL_MODES]


def contenders(system: str, n_beads: int, draws: int) -> dict[str, tuple[Any, Any]]:
    module, name, alpha = SYSTEMS[system]
    model = module.build(n_beads)
    exact = pimc.exact_average(
        module.potential, getattr(module, "observable" if name == "A" else name),
        beta=module.BETA, n_beads=n_beads, period=module.PERIOD,
        bead_shape=model["q"].type.shape[1:],
    )  # fmt: skip
    return {label: (model, sampler) for label, sampler in BUILT_IN.items()} | {
        WHITENED: (rivals.whitened(model, name, module.BETA, alpha), "nutpie"),
        NORMAL_MODES: (model, rivals.tuned_normal_modes(model, name, exact, draws)),
    }


def race(system: str, seeds: dict[int, int], cap: float, draws: int) -> pd.DataFrame:
    """`seeds[N]` chains of N beads. A sampler that meets the cap sits out the larger rings."""
    name, results, too_slow = SYSTEMS[system][1], [], set()
    for n_beads, n_seeds in seeds.items():
        entrants = contenders(system, n_beads, draws)
        # Seeds are the outer loop, so that a change in the machine's speed touches all alike.
        for seed in range(n_seeds):
            for label, (model, sampler) in entrants.items():
                if label in too_slow:
                    continue
                print(f"{system}, N = {n_beads}, seed {seed}: {label}", flush=True)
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
                    too_slow.add(label)
                rows["quantity"] = rows["quantity"].replace(name, "observable")
                results.append(rows.assign(system=system, n_beads=n_beads, seed=seed))
    return pd.concat(results)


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
    per_gradient = 1000 * medians(results, "observable", "ess_per_gradient")
    rows = [[*case, *map(_number, values)] for case, values in per_gradient.iterrows()]
    texts["gradients"] = table(["system", "N", *LABELS], rows)
    compiling = medians(results[results["seed"] == 0], "observable", "compile_time")
    rows = [[*case, *map(_number, row)] for case, row in compiling.iterrows() if case[1] == 128]
    texts["compilation"] = table(["system", "N", *LABELS], rows)
    return texts


def _number(value: float) -> str:
    return "–" if pd.isna(value) else f"{float(f'{value:.2g}'):g}"


def _ratio(value: float) -> str:
    return f"**{_number(value)}**" if value < 1 else _number(value)


def plot(results: pd.DataFrame, path: Path) -> None:
    rates = medians(results, "observable")
    systems = rates.index.unique("system")
    figure, panels = plt.subplots(
        1, len(systems), figsize=(11, 3.9), sharey=True, squeeze=False, layout="constrained"
    )
    for axes, system in zip(panels[0], systems, strict=True):
        for label in LABELS:
            axes.loglog(rates.loc[system, label], "o-", linewidth=3 if label == LABELS[0] else 1.2)
        sizes = rates.loc[system].index
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.set(title=system, xlabel="beads")
        axes.grid(alpha=0.3)
    panels[0, 0].set_ylabel("effective samples per second")
    figure.legend(LABELS, loc="outside lower center", ncols=len(LABELS))
    figure.savefig(path, dpi=90)
