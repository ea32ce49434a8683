"""One self-contained HTML page about one run or several."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from pimc_sampler.analysis.arviz_compat import is_trace
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.printing import bead_text, entry_name, method_note, quantity
from pimc_sampler.analysis.results import StudyResult
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.averages import average_of, energy_names, heat_capacity_series, series_of
from pimc_sampler.catalogue import CHECKS, findings
from pimc_sampler.diagnostics.check import Check, Series, Severity
from pimc_sampler.diagnostics.recorder import FLAGS
from pimc_sampler.reporting import markup, plots, studies
from pimc_sampler.reporting.verdict import verdict

_MOST_ENTRIES = 6
_NUMBERS = attrgetter("mean", "mcse", "ess", "r_hat", "gain", "bead_error", "bead_mcse")
_TITLES = ("Trace", "Ranks", "Autocorrelation", "Bulk (blue) and tail (orange) ESS")
_SETTINGS = {
    "step_size": "step size",
    "n_steps": "gradients per draw",
    "alpha": "α (geometric mean)",
    "friction": "friction on the centroid",
    "acceptance_rate": "acceptance",
}
_KEY = (
    "The bead error, or Trotter error, is this ring's value less the quantum limit. Control "
    "variates are quantities of mean zero that cancel noise, and their gain is the factor by which "
    "they cut the variance. ESS, R-hat and the plots are those of the plain draws."
)


@dataclass
class _Run:
    label: str
    idata: Any
    trace: Trace
    averages: list[tuple[Series, ThermalAverage]]


def report(idata: Any, path: str | Path) -> Path:
    """Write a page with the averages, a verdict and the diagnostics, and return its path.

    Parameters
    ----------
    idata
        A trace, or the result of a study. A dict or list of them is set side by side.
    path
        The HTML file to write.

    Returns
    -------
    That path.
    """
    path = Path(path)
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"path={str(path)!r} is not a file in an existing folder. Give one.")
    labelled = _labelled(idata)
    results = {label: x for label, x in labelled.items() if isinstance(x, StudyResult)}
    runs = [_read(label, x) for label, x in labelled.items() if label not in results]
    sections = studies.sections(results) + (_sections(runs) if runs else [])
    path.write_text(markup.page(sections, max(len(runs), len(results))), encoding="utf-8")
    return path


def _sections(runs: list[_Run]) -> list[str]:
    sections = [_section("Thermal averages", runs, _averages), _section("Verdict", runs, _verdict)]
    sections += [_section(studies.WIDENINGS, runs, _widenings), _section(studies.PLAN, runs, _plan)]
    for check in CHECKS:
        if tables := [x for run in runs if (x := check.table(run.trace)) and x.rows]:
            sections.append(_section(tables[0].title, runs, partial(_check_table, check)))
    figures: dict[str, Callable[[Any], Any]] = {}
    if any(plots.curves_of(run.trace) for run in runs):
        figures["Distributions"] = plots.plot_distributions
    for title, kind in zip(_TITLES, plots.DIAGNOSTICS, strict=True):
        figures[title] = partial(plots.plot_diagnostics, kind=kind)
    figures["Running average"] = plots.plot_running_average
    sections += [_section(title, runs, partial(_image, title, f)) for title, f in figures.items()]
    sections += [
        _section("ESS by normal mode", runs, partial(_ring_images, plots.plot_mode_ess)),
        _section("Beads", runs, partial(_ring_images, plots.plot_bead_density)),
        _section("Settings and divergences", runs, _settings),
    ]
    return sections


def _labelled(idata: Any) -> dict[Any, Any]:
    if isinstance(idata, list | tuple):
        idata = {f"run {number}": one for number, one in enumerate(idata, 1)}
    elif is_trace(idata) or not isinstance(idata, Mapping):
        return {"": idata}
    if not idata:
        raise ValueError("idata is empty. Pass at least one trace.")
    return dict(idata)


def _read(label: Any, idata: Any) -> _Run:
    trace = Trace(idata)
    if not trace.posterior:
        raise ValueError("idata has no posterior draws. Pass what pm.sample or run returned.")
    every = [series_of(trace, name) for name in trace.estimators]
    every += [heat_capacity_series(trace, name) for name in energy_names(trace)]
    averages = [(series, average_of(trace, series)) for series in every]
    return _Run(str(label), idata, trace, averages)


def _section(title: str, runs: list[_Run], content: Callable[[_Run], str]) -> str:
    return markup.section(title, [(run.label, content(run)) for run in runs])


def _image(title: str, plot: Callable[[Any], Any], run: _Run) -> str:
    return markup.image(title, partial(plot, run.idata))


def _averages(run: _Run) -> str:
    if not run.averages:
        return "<p>The model has no Observable, so there is no average to show.</p>"
    first: list[list[str]] = []
    rest: list[list[str]] = []
    curves = plots.curves_of(run.trace)
    ensemble = run.trace.ensemble
    for series, average in run.averages:
        is_refused = findings(run.trace, [(series, average)], Severity.FATAL)
        mean, mcse, ess, r_hat, gain, *beads = np.broadcast_arrays(*_NUMBERS(average))
        for position, index in enumerate(np.ndindex(mean.shape)):
            label = entry_name(average.name, index, average.labels)
            value = "refused" if is_refused else quantity(mean[index], mcse[index], average.unit)
            is_known = average.bead_error is not None
            bead_error = bead_text(*(x[index] for x in beads)) if is_known else "unknown"
            method = method_note(average.method, gain[index]).replace(" gain", ", gain")
            row = [label, value, bead_error, method, f"{ess[index]:.0f}", f"{r_hat[index]:.3f}"]
            (first if position < _MOST_ENTRIES and average.name not in curves else rest).append(row)
    header = ("quantity", "average ± standard error", "bead error", "from", "ESS", "R-hat")
    held = f"All are at {ensemble}. " if ensemble else ""
    others = markup.table(header, rest)
    more = f"<details><summary>{len(rest)} more entries</summary>{others}</details>"
    return markup.table(header, first) + more * bool(rest) + f"<p><small>{held}{_KEY}</small></p>"


def _verdict(run: _Run) -> str:
    return markup.verdict(*verdict(run.trace, run.averages))


def _widenings(run: _Run) -> str:
    return studies.widenings_table({x.name: x.widenings for _, x in run.averages})


def _plan(run: _Run) -> str:
    planned = [x for x in run.trace.rings if x.name + FLAGS in run.trace.stats]
    return studies.plan_table({ring.name: ring.plan.in_words() for ring in planned})


def _check_table(check: type[Check], run: _Run) -> str:
    table = check.table(run.trace)
    return markup.table(table.header, table.rows) if table and table.rows else ""


def _ring_images(plot: Callable[..., Any], run: _Run) -> str:
    kept = [ring.name for ring in run.trace.rings if ring.beads is not None]
    images = (_image(name, partial(plot, ring=name), run) for name in kept)
    return "".join(images) or "<p>This trace holds no beads of a ring that it describes.</p>"


def _settings(run: _Run) -> str:
    rings = []
    for ring in run.trace.rings:
        sizes = ring.springs.n_beads, ring.springs.bead_shape, f"{ring.springs.beta:.6g}"
        kind = ring.path.name or ring.action.name, max(ring.n_levels, 1)
        rings.append([ring.name, *sizes, *kind, ", ".join(ring.units) or "reduced"])
    stats = run.trace.stats
    rows = [
        [label, *(f"{chain.mean():.3g}" for chain in stats[name].values)]
        for name, label in _SETTINGS.items()
        if name in stats
    ]
    if "diverging" in stats:
        rows.append(["divergences", *(chain.sum() for chain in stats["diverging"].values)])
    chains = [f"chain {number}" for number in range(run.trace.posterior.sizes["chain"])]
    ring_header = ("ring", "beads", "bead shape", "β", "action", "levels", "units")
    header = [f"{run.trace.n_draws} draws", *chains]
    return markup.table(ring_header, rings) + markup.table(header, rows)
