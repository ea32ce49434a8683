"""Thermal averages from a trace."""

import warnings
from dataclasses import replace
from typing import Any

from pimc_sampler import _names
from pimc_sampler._warnings import AccuracyWarning
from pimc_sampler.analysis.estimates import ThermalAverage, estimate, signed_mean
from pimc_sampler.analysis.findings import Finding
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.features.bead_error import bead_error, heat_capacity_bead_error
from pimc_sampler.features.checklist import check
from pimc_sampler.features.control_variates.estimate import tightened
from pimc_sampler.features.wells import with_rare_wells


def thermal_average(idata: Any, name: str, *, control_variates: bool = True) -> ThermalAverage:
    """The average of the estimator `name`, with its Monte Carlo error and its bead error.

    Control variates tighten it where they are sound. Negative weights are accounted for. An
    `AccuracyWarning` tells of them, and of whatever else could put the average beyond its error
    bar.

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
    average = average_of(trace, name, control_variates)
    _warn(check(trace, [(name, average)]))
    return average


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
    average = heat_capacity_of(trace, name, control_variates)
    _warn(check(trace, [(name, average)]))
    return average


def average_of(trace: Trace, name: str, control_variates: bool = True) -> ThermalAverage:
    values = trace.values(name)
    plain = estimate(name, values, trace.signs, trace.unit(name))
    average = tightened(trace, name, values, plain) if control_variates else plain
    average = with_rare_wells(trace, name, values, average)
    return replace(average, bead_error=bead_error(trace, name, values), ensemble=trace.ensemble)


def energy_names(trace: Trace) -> list[str]:
    return [name for name in trace.estimators if name + _names.HEAT_TERMS in trace.posterior]


def heat_capacity_of(trace: Trace, name: str, control_variates: bool = True) -> ThermalAverage:
    terms, signs = trace.values(name + _names.HEAT_TERMS), trace.signs
    # To first order, the means' own errors drop out of a covariance.
    centred = terms - signed_mean(terms, signs)
    series = centred[..., 0] * centred[..., 1] + terms[..., 2]
    plain = estimate(f"heat capacity from {name}", series, signs, "k_B")
    average = tightened(trace, name, series, plain) if control_variates else plain
    average = with_rare_wells(trace, name, series, average)
    beads = heat_capacity_bead_error(trace, name + _names.HEAT_TERMS)
    return replace(average, bead_error=beads, ensemble=trace.ensemble)


def _warn(findings: list[Finding]) -> None:
    for finding in findings:
        warnings.warn(finding.text, AccuracyWarning, stacklevel=3)
