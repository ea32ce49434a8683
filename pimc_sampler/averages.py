"""Thermal averages from a trace."""

from dataclasses import replace
from typing import Any

from pimc_sampler import _checks, _names
from pimc_sampler.analysis.estimates import ThermalAverage, estimate, signed_mean
from pimc_sampler.analysis.printing import PRIMITIVE
from pimc_sampler.analysis.results import widening
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.catalogue import CAUSES, REFINEMENTS, warnings_about
from pimc_sampler.diagnostics import corrections
from pimc_sampler.diagnostics.bead_count import is_classical
from pimc_sampler.diagnostics.check import Series, Severity
from pimc_sampler.diagnostics.discontinuities import needs_primitive
from pimc_sampler.diagnostics.rescaling import factor_on
from pimc_sampler.methods.pressure.cell_shape import is_held_strained
from pimc_sampler.methods.wells.check import stays_in_one_basin
from pimc_sampler.methods.winding.check import leaves_out_winding


def thermal_average(idata: Any, name: str, *, control_variates: bool = True) -> ThermalAverage:
    """The average of the estimator `name`, with its Monte Carlo error and its bead error.

    Control variates tighten it where they are sound. Negative weights are accounted for. An
    `AccuracyWarning` tells where it needs more draws or more beads. Where neither would give the
    right number, as for a molecule that has come apart, a `ValueError` names the cause.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned.
    name
        That of an estimator.
    control_variates
        False gives the plain mean.

    Returns
    -------
    A `ThermalAverage`.
    """
    trace = Trace(idata)
    return _checked(trace, series_of(trace, name, control_variates))


def heat_capacity(
    idata: Any, name: str | None = None, *, control_variates: bool = True
) -> ThermalAverage:
    """The heat capacity in units of k_B, from the `TotalEnergy` called `name`, or the only one.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned.
    name
        That of a `TotalEnergy`.
    control_variates
        False gives the plain mean.

    Returns
    -------
    A `ThermalAverage`.
    """
    trace = Trace(idata)
    energies = energy_names(trace)
    if name is None and len(energies) == 1:
        name = energies[0]
    if name is None or name not in energies:
        raise KeyError(
            f"name={name!r} does not pick one of the trace's total energies, {energies}. "
            'Add TotalEnergy("E", q) before sampling, and pass its name.'
        )
    return _checked(trace, heat_capacity_series(trace, name, control_variates))


def series_of(trace: Trace, name: str, control_variates: bool = True) -> Series:
    if needs_primitive(trace, name):  # no control variate holds at a jump either
        return Series(name, trace.values(name + _names.PRIMITIVE), control_variates=False)
    series = Series(name, trace.values(name), control_variates=control_variates)
    correction = corrections.of_mean(trace, name) if control_variates else None
    if correction is None or not (factor := factor_on(trace, name)):
        return series
    return series._replace(corrected=corrections.corrected(series.values, factor * correction))


def energy_names(trace: Trace) -> list[str]:
    return [name for name in trace.estimators if name + _names.HEAT_TERMS in trace.posterior]


def heat_capacity_name(energy: str) -> str:
    return f"heat capacity from {energy}"


def heat_capacity_series(trace: Trace, name: str, control_variates: bool = True) -> Series:
    suffix = _names.HEAT_TERMS
    if needs_primitive(trace, name):
        suffix = _names.PRIMITIVE + suffix
        control_variates = False
    terms = trace.values(name + suffix)
    # To first order, the means' own errors drop out of a covariance.
    centred = terms - signed_mean(terms, trace.signs)
    values = centred[..., 0] * centred[..., 1] + terms[..., 2]
    if not control_variates:
        return Series(name, values, True, False)
    factors = terms[..., :1], terms[..., 1:2]
    corrected = corrections.corrected_covariance(trace, name + _names.HEAT_TERMS, values, *factors)
    return Series(name, values, True, True, corrected)


def average_of(trace: Trace, series: Series) -> ThermalAverage:
    name = series.estimator
    unit = trace.unit(series.estimator)
    if series.is_heat_capacity:
        name = heat_capacity_name(name)
        unit = "k_B"
    average = estimate(name, series.averaged, trace.signs, unit)
    widenings: dict[str, float] = {}
    for refine in REFINEMENTS:
        before = average.mcse
        average = refine(trace, series, average)
        cause = CAUSES.get(refine) or getattr(refine, "__name__", "a refinement")
        widenings |= widening(cause, before, average.mcse)
    scope = ("classical",) * is_classical(trace) + ("one basin",) * stays_in_one_basin(trace)
    scope += ("no winding",) * leaves_out_winding(trace)
    scope += ("cell held strained",) * is_held_strained(trace)
    if needs_primitive(trace, series.estimator):
        average = replace(average, method=PRIMITIVE)
    average = replace(average, ensemble=trace.ensemble, labels=trace.labels(series.estimator))
    return replace(average, scope=scope, widenings=widenings)


def averaged(trace: Trace, name: str) -> tuple[Series, ThermalAverage]:
    """An estimator's series and average, as `findings` takes them."""
    series = series_of(trace, name)
    return series, average_of(trace, series)


def _checked(trace: Trace, series: Series) -> ThermalAverage:
    average = average_of(trace, series)
    texts = warnings_about(trace, [(series, average)], Severity.NOTICE)
    _checks.warn_of(texts)
    return replace(average, warnings=texts)
