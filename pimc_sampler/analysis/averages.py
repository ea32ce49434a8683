"""Thermal averages from a trace."""

import warnings
from typing import Any

from pimc_sampler import _names
from pimc_sampler._warnings import AccuracyWarning
from pimc_sampler.analysis.estimates import ThermalAverage, estimate, signed_mean
from pimc_sampler.analysis.findings import about_average, about_trace
from pimc_sampler.analysis.trace import Trace


def thermal_average(idata: Any, name: str) -> ThermalAverage:
    """The average of the estimator `name`, with its Monte Carlo error, ESS and R-hat.

    Negative weights are accounted for. An `AccuracyWarning` tells of them, of too few beads, of
    a step that heats the ring, and of chains that have not converged.
    """
    trace = Trace(idata)
    return _with_warnings(trace, average_of(trace, name))


def heat_capacity(idata: Any, name: str | None = None) -> ThermalAverage:
    """The heat capacity in units of k_B, from the `TotalEnergy` called `name`, or the only one."""
    trace = Trace(idata)
    energies = energy_names(trace)
    if name is None and len(energies) == 1:
        name = energies[0]
    if name is None or name not in energies:
        raise KeyError(
            f"name={name!r} does not pick one of the trace's total energies, {energies}. "
            'Add TotalEnergy("E", q) before sampling, and pass its name.'
        )
    return _with_warnings(trace, heat_capacity_of(trace, name))


def average_of(trace: Trace, name: str) -> ThermalAverage:
    return estimate(name, trace.values(name), trace.signs, trace.unit(name))


def energy_names(trace: Trace) -> list[str]:
    return [name for name in trace.estimators if name + _names.HEAT_TERMS in trace.posterior]


def heat_capacity_of(trace: Trace, name: str) -> ThermalAverage:
    terms, signs = trace.values(name + _names.HEAT_TERMS), trace.signs
    # To first order, the means' own errors drop out of a covariance.
    centred = terms - signed_mean(terms, signs)
    series = centred[..., 0] * centred[..., 1] + terms[..., 2]
    return estimate(f"heat capacity from {name}", series, signs, "k_B")


def _with_warnings(trace: Trace, average: ThermalAverage) -> ThermalAverage:
    for finding in about_trace(trace) + about_average(average):
        warnings.warn(finding.text, AccuracyWarning, stacklevel=3)
    return average
