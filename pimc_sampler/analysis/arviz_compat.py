"""Where ArviZ 0.23 differs from ArviZ 1."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr

_IS_ONE = not az.__version__.startswith("0.")
_OLD_OPTIONS: dict[str, Any] = {"autocorr": {"combined": True}, "ess": {"kind": "evolution"}}


def group(idata: Any, name: str) -> xr.Dataset:
    """A group of an `InferenceData` or a `DataTree`. One that is missing is empty."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else xr.Dataset()
    if not callable(getattr(idata, "groups", None)):
        raise TypeError(
            f"idata is a {type(idata).__name__}, not a trace. Pass what pm.sample or run returned."
        )
    return idata[name] if name in idata.groups() else xr.Dataset()


def is_trace(idata: Any) -> bool:
    """Either container is a mapping too, and either has `groups`."""
    return hasattr(idata, "groups")


def constant(constants: xr.Dataset, name: str) -> Any:
    """An entry of `constant_data`, or None. ArviZ 0.23 gives a scalar an axis, which is dropped."""
    if name not in constants:
        return None
    values = constants[name]
    return values.values.reshape(()) if values.dims == (f"{name}_dim_0",) else values.values


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    """The container that `pm.sample` returns."""
    return xr.DataTree.from_dict(groups) if _IS_ONE else az.InferenceData(**groups)


def diagnostic_figure(kind: str, series: dict[str, np.ndarray], width: float) -> Any:
    """Draw one of ArviZ's plots of scalar (chain, draw) series, as a matplotlib figure."""
    import matplotlib.pyplot as plt

    n_chains, n_draws = next(iter(series.values())).shape
    posterior = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in series.items()},
        {"chain": np.arange(n_chains), "draw": np.arange(n_draws)},
    )
    data = from_groups({"posterior": posterior})
    count = len(series)
    options: dict[str, Any] = {"max_lag": min(40, n_draws - 1)} if kind == "autocorr" else {}
    columns = min(count, 2)
    rows = -(-count // columns)
    if _IS_ONE:
        plot = getattr(az, "plot_ess_evolution" if kind == "ess" else f"plot_{kind}")
        layout = {"figsize": (width, 2.6 * rows), "layout": "constrained"}
        options |= {"backend": "matplotlib", "col_wrap": columns, "figure_kwargs": layout}
        return plot(data, **options).viz["figure"].item()

    if kind == "trace":  # a density and a trace for each
        rows = count
        columns = 2
    figure = plt.figure(figsize=(width, 2.6 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    if kind == "trace":
        az.plot_trace(data, axes=axes, compact=False)
    else:
        options |= _OLD_OPTIONS.get(kind, {})
        getattr(az, f"plot_{kind}")(data, ax=axes.ravel()[:count], **options)
        for spare in axes.ravel()[count:]:
            spare.remove()
    for panel in figure.axes:  # matplotlib reads wrapped text as TeX, whatever it is told
        panel.title.set(wrap=False, fontsize="large")
    return figure
