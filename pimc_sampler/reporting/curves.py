"""Estimators that are curves, such as g(r)."""

from typing import Any

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.averages import averaged
from pimc_sampler.reporting.plots import WIDTH, plain_text

_AXES = {_names.DISTANCE_DIM: "distance", _names.MOMENTUM_DIM: "momentum"}


def curves_of(trace: Trace) -> dict[str, str]:
    """The suffix of each one's dimension."""
    return {
        name: suffix
        for name in trace.estimators
        for suffix in _AXES
        if trace.posterior[name].dims[2:] == (name + suffix,)
    }


def plot_distributions(idata: Any) -> Any:
    """Plot each distribution in a trace, with a band of two standard errors.

    Parameters
    ----------
    idata
        A trace that holds a `RadialDistribution` or a `MomentumDistribution`.

    Returns
    -------
    A matplotlib figure.
    """
    trace = Trace(idata)
    if not (curves := curves_of(trace)):
        raise ValueError("idata holds no distribution. Add one to the model before sampling.")
    suffixes = list(dict.fromkeys(curves.values()))
    with plain_text() as plt:
        figure = plt.figure(figsize=(WIDTH, 3.2 * len(suffixes)), layout="constrained")
        for panel, suffix in enumerate(suffixes, 1):
            axes = figure.add_subplot(len(suffixes), 1, panel)
            names = [x for x in curves if curves[x] == suffix]
            lines = []
            for name in names:
                x, y = trace.posterior[name + suffix].values, averaged(trace, name)[1]
                lines += axes.plot(x, y.mean)
                axes.fill_between(x, *(y.mean + np.outer([-2, 2], y.mcse)), alpha=0.3)
            axes.legend(lines, names)
            axes.set_xlabel(_AXES[suffix])
    return figure
