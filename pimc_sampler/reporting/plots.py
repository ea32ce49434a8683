"""Plots of a run. Each returns a matplotlib figure, and works on its own in a notebook."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pimc_sampler import _checks, _names
from pimc_sampler.analysis.arviz_compat import diagnostic_figure
from pimc_sampler.analysis.estimates import effective_size, estimate, influence
from pimc_sampler.analysis.printing import entry_name
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.averages import averaged
from pimc_sampler.periodic import nearest_image
from pimc_sampler.springs import to_modes, wave_numbers

_AXES = {_names.DISTANCE_DIM: "distance", _names.MOMENTUM_DIM: "momentum", _names.BIN_DIM: "value"}
DIAGNOSTICS = ("trace", "rank", "autocorr", "ess")
WIDTH = 10.0
_MOST_PANELS = 4
_MOST_COORDINATES = 4
_MOST_VALUES = 400_000


@contextmanager
def plain_text() -> Iterator[Any]:
    """Gives pyplot, set so that a name with dollar signs is not read as TeX."""
    import matplotlib.pyplot as plt

    with plt.rc_context({"text.usetex": False, "text.parse_math": False}):
        yield plt


def plain_log_axis(axis: Any) -> None:
    """Tick labels for a logarithmic axis, without the TeX that `plain_text` would leave raw."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def _series(trace: Trace, names: Sequence[str] | str | None) -> dict[str, np.ndarray]:
    """Scalars by label: first entries of each variable, then second ones, while there is room."""
    names = [names] if isinstance(names, str) else list(names or trace.estimators)
    arrays = {name: trace.values(name) for name in names}
    if not arrays:
        arrays = {f"centroid of {name}": trace.values(name).mean(2) for name in trace.ring_names}
    series = {}
    for position in range(_MOST_PANELS):
        for name, values in arrays.items():
            if position < values[0, 0].size:
                index = np.unravel_index(position, values.shape[2:])
                entry = values.reshape(*values.shape[:2], -1)[..., position]
                if np.isfinite(entry).all() and np.ptp(entry) > 1e-12 * abs(entry).max():
                    series[entry_name(name, index)] = entry
    if not series:
        raise ValueError(f"names={names} holds nothing that is finite and varies. Name another.")
    return dict(list(series.items())[: max(_MOST_PANELS, len(names) if len(names) <= 8 else 8)])


def plot_diagnostics(idata: Any, kind: str = "trace", names: Sequence[str] | None = None) -> Any:
    """ArviZ's "trace", "rank", "autocorr" or "ess" plot of the estimators, with signs applied.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned.
    kind
        One of those four.
    names
        The estimators to show, by default the first few.

    Returns
    -------
    A matplotlib figure.
    """
    _checks.one_of("kind", kind, DIAGNOSTICS)
    trace = Trace(idata)
    series = {label: influence(x, trace.signs) for label, x in _series(trace, names).items()}
    with plain_text():
        return diagnostic_figure(kind, series, WIDTH)


def plot_running_average(idata: Any, names: Sequence[str] | None = None) -> Any:
    """Plot each chain's average so far, against the final average and two standard errors.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned.
    names
        The estimators to show, by default the first few.

    Returns
    -------
    A matplotlib figure.
    """
    trace = Trace(idata)
    series = _series(trace, names)
    signs = trace.signs
    columns = min(2, len(series))
    rows = -(-len(series) // columns)
    with plain_text() as plt:
        figure = plt.figure(figsize=(WIDTH, 2.6 * rows), layout="constrained")
        for panel, (label, values) in enumerate(series.items(), 1):
            axes = figure.add_subplot(rows, columns, panel)
            final = estimate(label, values, signs)
            counts = np.arange(1, values.shape[1] + 1)
            running = influence(values, signs).cumsum(axis=1) / counts
            shown = slice(len(counts) // 50, None, max(1, len(counts) // 2000))
            axes.plot(counts[shown], running[:, shown].T, linewidth=1)
            axes.axhspan(final.mean - 2 * final.mcse, final.mean + 2 * final.mcse, color="0.85")
            axes.set(title=label, xlabel="draw")
    return figure


def _ring_with_beads(idata: Any, name: str | None) -> tuple[RingRecord, np.ndarray]:
    """The ring, and its beads with shape (chain, draw, bead, coordinate)."""
    trace = Trace(idata)
    for ring in trace.rings:
        if ring.beads is not None and name in (None, ring.name):
            return ring, ring.beads.reshape(*ring.beads.shape[:3], -1)
    raise KeyError(
        f"ring={name!r} is not among the rings whose beads this trace holds. "
        "Sample with pm.sample, or with run(keep_beads=True)."
    )


def _coordinate_label(ring: RingRecord, flat_index: int) -> str:
    return entry_name(ring.name, np.unravel_index(flat_index, ring.springs.bead_shape))


def _spread_over(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def plot_mode_ess(idata: Any, ring: str | None = None) -> Any:
    """ESS per draw of normal modes and their squares, for a few coordinates.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned.
    ring
        Its name, if there are several.

    Returns
    -------
    A matplotlib figure.
    """
    record, beads = _ring_with_beads(idata, ring)
    n_chains, n_draws, n_beads, width = beads.shape
    chosen = np.unique(np.geomspace(1, n_beads, 24).astype(int) - 1)
    chosen = chosen[np.unique(wave_numbers(n_beads)[chosen], return_index=True)[1]]
    waves = wave_numbers(n_beads)[chosen]
    with plain_text() as plt:
        figure, panels = plt.subplots(1, 2, figsize=(WIDTH, 3), sharey=True, layout="constrained")
        for coordinate in _spread_over(width, _MOST_COORDINATES):
            modes = np.stack([to_modes(chain[..., coordinate], 1)[:, chosen] for chain in beads])
            squares = (modes - modes.mean(axis=(0, 1))) ** 2
            for axes, values in zip(panels, (modes, squares), strict=True):
                share = effective_size(values) / (n_chains * n_draws)
                axes.plot(waves, share, ".-", label=_coordinate_label(record, coordinate))
        for axes, title in zip(panels, ("mode", "squared mode"), strict=True):
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            plain_log_axis(axes.xaxis)
            axes.set(title=title, xlabel="wave number (0 is the centroid)", xlim=(-0.2, None))
        panels[0].set(ylabel="ESS per draw", ylim=(0, None))
        # Explicit labels, since a legend skips those that start with an underscore.
        panels[0].legend(panels[0].lines, [line.get_label() for line in panels[0].lines])
    return figure


def plot_bead_density(idata: Any, ring: str | None = None) -> Any:
    """Plot where the beads go, beside a few rings. Several coordinates are seen from above.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned.
    ring
        Its name, if there are several.

    Returns
    -------
    A matplotlib figure.
    """
    record, beads = _ring_with_beads(idata, ring)
    springs = record.springs
    signs = Trace(idata).signs
    stride = max(1, beads.size // _MOST_VALUES)
    per_point = springs.bead_shape[-1] if len(springs.bead_shape) > 1 else beads.shape[-1]
    rings = beads[:, ::stride].reshape(-1, *beads.shape[2:])
    points = rings
    examples = rings[_spread_over(len(rings), 3 if per_point == len(rings.T) else 1)]
    if record.path.period is not None:
        centroids = examples.mean(axis=1, keepdims=True)
        points = nearest_image(rings, record.path.periods)
        examples = examples - centroids + nearest_image(centroids, record.path.periods)
    points = points.reshape(len(rings), -1, per_point)
    weights = None if signs is None else np.repeat(signs[:, ::stride].ravel(), points.shape[1])
    unit = f" ({record.units[1]})" if record.units else ""

    with plain_text() as plt:
        figure, (density, drawn) = plt.subplots(1, 2, figsize=(WIDTH, 3.8), layout="constrained")
        if per_point == 1:
            density.hist(points.ravel(), bins=80, weights=weights, density=True)
            density.set(xlabel=record.name + unit, ylabel="density")
            tau = np.arange(springs.n_beads + 1) * springs.beta_n
            for example in examples:
                drawn.plot(tau, np.concatenate([example, example[:1]]), linewidth=0.8)
            drawn.set(xlabel="imaginary time", ylabel=record.name + unit)
        else:
            x = points[..., 0].ravel()
            y = points[..., 1].ravel()
            density.hist2d(x, y, bins=70, weights=weights, cmap="Blues")
            for example in examples:
                loops = np.vstack([example, example[:1]]).reshape(len(example) + 1, -1, per_point)
                drawn.plot(loops[..., 0], loops[..., 1], linewidth=0.8, marker=".", markersize=1)
            for axes in (density, drawn):
                axes.set(xlabel=f"{record.name}, axis 0{unit}", ylabel=f"axis 1{unit}")
        density.set_title("bead density")
        drawn.set_title("sampled rings")
    return figure


class Abscissas(NamedTuple):
    # That of its dimension's usual name, which tells its kind.
    suffix: str
    abscissas: np.ndarray


def curves_of(trace: Trace) -> dict[str, Abscissas]:
    curves = {}
    for name, suffix in product(trace.estimators, _AXES):
        if trace.posterior[name].dims[2:] == (name + suffix,):
            curves[name] = Abscissas(suffix, trace.labels(name)[0])
        elif (abscissas := trace.constant(name + _names.AUXILIARY + suffix)) is not None:
            curves[name] = Abscissas(suffix, abscissas)
    return curves


def plot_distributions(idata: Any) -> Any:
    """Plot each distribution in a trace, with a band of two standard errors.

    Parameters
    ----------
    idata
        A trace that holds a `RadialDistribution`, a `MomentumDistribution` or a `Histogram`.

    Returns
    -------
    A matplotlib figure.
    """
    trace = Trace(idata)
    if not (curves := curves_of(trace)):
        raise ValueError("idata holds no distribution. Add one to the model before sampling.")
    # Histograms may be of unlike quantities, so each has a panel of its own.
    panels: dict[Any, list[str]] = {}
    for name, curve in curves.items():
        panels.setdefault((curve.suffix, curve.suffix == _names.BIN_DIM and name), []).append(name)
    with plain_text() as plt:
        figure = plt.figure(figsize=(WIDTH, 3.2 * len(panels)), layout="constrained")
        for panel, ((suffix, _), names) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(len(panels), 1, panel)
            lines = []
            for name in names:
                x = curves[name].abscissas
                y = averaged(trace, name)[1]
                lines += axes.plot(x, y.mean)
                axes.fill_between(x, *(y.mean + np.outer([-2, 2], y.mcse)), alpha=0.3)
            axes.legend(lines, names)
            axes.set_xlabel(_AXES[suffix])
    return figure
