"""Several samplers on one model."""

import importlib.util
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pimc_sampler import _checks, thresholds
from pimc_sampler.analysis.estimates import estimate
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.averages import averaged
from pimc_sampler.catalogue import findings
from pimc_sampler.reporting.plots import WIDTH, plain_log_axis, plain_text
from pimc_sampler.ring.variables import BeadsRV, is_drawn_by
from pimc_sampler.steps.pmm_langevin import PMMLangevin
from pimc_sampler.studies.comparison.jax_runs import JAX_SAMPLERS, require_jax_can_take, with_jax
from pimc_sampler.studies.comparison.timed_runs import (
    RunLength,
    TimedRun,
    TimeUp,
    with_nutpie,
    with_pymc,
)

_SAMPLERS: dict[str, Callable[[RunLength, pm.Model], TimedRun]] = {
    "pmm": partial(with_pymc, PMMLangevin),
    "nuts": partial(with_pymc, None),
    "hmc": partial(with_pymc, pm.HamiltonianMC),
    "nutpie": partial(with_nutpie, False),
    "nutpie_low_rank": partial(with_nutpie, True),
    **{name: partial(with_jax, name) for name in JAX_SAMPLERS},
}
_OF_AVERAGE = ("estimate", "error", "ess", "ess_per_second", "ess_per_gradient", "r_hat")
_TIMES = ("compile_time", "warmup_time", "sampling_time")
_COLUMNS = ("sampler", "quantity", *_OF_AVERAGE, *_TIMES, "status", "gain", "faults")


def compare(
    model: pm.Model | None = None,
    names: Sequence[str] | str | None = None,
    *,
    samplers: Sequence[str] | Mapping[str, Any] = ("pmm", "nuts"),
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 2,
    random_seed: int | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Run each sampler on one core. The table has a row for each sampler and quantity.

    Parameters
    ----------
    model
        By default the current one.
    names
        The estimators, by default all. Each ring's centroid and its square are added, and an
        array is represented by its entry with the lowest ESS.
    samplers
        Some of "pmm", "nuts", "hmc", "nutpie", "nutpie_low_rank", "numpyro" and "blackjax". Or a
        dict from labels to those, or to functions without arguments that make a step method.
    draws, tune, chains, random_seed
        As for `pm.sample`. `tune=None` leaves each sampler its own default.
    time_limit
        Seconds of warm-up and sampling, after which a sampler's status is "timed out". NumPyro and
        BlackJAX stop only at the end of a chain.

    Returns
    -------
    A pandas table. ESS per second counts warm-up but not compilation, and ESS per gradient counts
    sampling alone. Both are those of the plain draws. `gain` is the factor by which control
    variates then cut the variance of `estimate`, and `faults` holds the warnings that
    `thermal_average` would give.
    """
    model = pm.modelcontext(model)
    names = [names] if isinstance(names, str) else names
    for name in names or ():
        _checks.one_of("names", name, [variable.name for variable in model.unobserved_RVs])
    budget = RunLength(
        _checks.whole("draws", draws, thresholds.FEWEST_DRAWS),
        None if tune is None else _checks.whole("tune", tune, 0),
        _checks.whole("chains", chains),
        random_seed,
        np.inf if time_limit is None else _checks.positive("time_limit", time_limit),
    )
    if not isinstance(samplers, Mapping):
        samplers = {name: name for name in ([samplers] if isinstance(samplers, str) else samplers)}
    runners = {label: _runner(sampler, model) for label, sampler in samplers.items()}

    rings = [x.name for x in model.free_RVs if is_drawn_by(x, BeadsRV)]
    rows = []
    for label, runner in runners.items():
        try:
            found = _summarise(runner(budget, model), names, rings)
            rows += [{"sampler": label, **row} for row in found]
        except TimeUp:
            rows.append({"sampler": label, "status": "timed out"})
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def _runner(sampler: Any, model: pm.Model) -> Callable[[RunLength, pm.Model], TimedRun]:
    if callable(sampler):
        return partial(with_pymc, sampler)
    _checks.one_of("samplers", sampler, _SAMPLERS)
    package = sampler.removesuffix("_low_rank")
    if package in ("nutpie", *JAX_SAMPLERS) and importlib.util.find_spec(package) is None:
        raise ImportError(f"samplers holds {sampler!r}, which needs `pip install {package}`.")
    if sampler in JAX_SAMPLERS:
        require_jax_can_take(sampler, model)
    return _SAMPLERS[sampler]


def _summarise(run: TimedRun, names: Sequence[str] | None, rings: list[str]) -> list[Any]:
    trace = Trace(run.idata)
    names = names or [x for x in trace.estimators if x not in rings]
    pairs = {name: averaged(trace, name) for name in names}
    averages = {name: average for name, (_, average) in pairs.items()}
    for ring in rings:
        centroid = trace.values(ring).mean(axis=2)
        for name, values in ((f"{ring} centroid", centroid), (f"{ring} centroid²", centroid**2)):
            averages[name] = estimate(name, values, trace.signs)
    gradients = float(trace.stats["n_steps"].sum()) if "n_steps" in trace.stats else np.nan
    rows = []
    for name, average in averages.items():
        fields = (average.mean, average.mcse, average.ess, average.r_hat, average.gain)
        worst = np.argmin(average.ess)
        mean, mcse, ess, r_hat, gain = (x.flat[worst] for x in np.broadcast_arrays(*fields))
        rates = (ess / (run.warmup_time + run.sampling_time), ess / gradients)
        times = (run.compile_time, run.warmup_time, run.sampling_time)
        faults = " ".join(x.text for x in findings(trace, [pairs[name]] if name in pairs else []))
        row = (name, mean, mcse, ess, *rates, r_hat, *times, "ok", gain, faults)
        rows.append(dict(zip(_COLUMNS[1:], row, strict=True)))
    return rows


def plot_comparison(table: pd.DataFrame) -> Any:
    """ESS per second and per gradient, from the table that `compare` returned.

    Parameters
    ----------
    table
        That table, or some of its rows.

    Returns
    -------
    A matplotlib figure.
    """
    samplers = list(dict.fromkeys(table["sampler"]))
    finished = table[table["status"] == "ok"]
    labels = [f"{s}" + ("" if s in set(finished["sampler"]) else " (timed out)") for s in samplers]
    with plain_text() as plt:
        size = (WIDTH, 1.6 + 0.5 * len(samplers))
        figure, panels = plt.subplots(1, 2, figsize=size, sharey=True, layout="constrained")
        for axes, column in zip(panels, ("ess_per_second", "ess_per_gradient"), strict=True):
            for _, rows in finished.groupby("quantity", sort=False):
                axes.semilogx(rows[column], rows["sampler"].map(samplers.index), "o", alpha=0.8)
            plain_log_axis(axes.xaxis)
            axes.set_xlabel(column.replace("_", " ").replace("ess", "ESS"))
            axes.grid(alpha=0.3, which="both")
        panels[0].set_yticks(range(len(samplers)), labels)
        panels[0].set_ylim(len(samplers) - 0.5, -0.5)
        quantities = list(dict.fromkeys(finished["quantity"]))
        figure.legend(panels[0].lines, quantities, loc="outside upper center", ncols=4)
    return figure
