"""Faults of the integrator's step: its bias, heating, and trajectories that diverge."""

import numpy as np

from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Severity
from pimc_sampler.thresholds import MOST_DIVERGING, MOST_HEATING


class TimeStep(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = _about_heating(trace)
        stats = trace.stats
        if "metropolis" in stats and not stats["metropolis"].values.all():
            text = (
                "The dynamics is unadjusted, so it has a time-step bias that the error bar does "
                "not include. Repeat with half the step_size, or use PMMLangevin()."
            )
            findings.append(Finding(text))
        if "diverging" in stats and (count := int(stats["diverging"].sum())):
            text = (
                f"{count} draws had a divergent trajectory, which was rejected. That is harmless "
                "at a hard wall, or where the weight changes sign. Otherwise raise target_accept."
            )
            is_common = count > MOST_DIVERGING * stats["diverging"].size
            findings.append(Finding(text, Severity.FAULT if is_common else Severity.REMARK))
        return findings


def _about_heating(trace: Trace) -> list[Finding]:
    """A bounded force cannot blow up, so there too long a step only heats the ring."""
    stats = trace.stats
    if not {"metropolis", "energy_error", "n_steps"} <= set(stats) or stats["metropolis"].any():
        return []
    heat, steps = (stats[x].values.sum(axis=(0, 1)) for x in ("energy_error", "n_steps"))
    if not (gain := np.max(heat / steps)) > MOST_HEATING:
        return []
    text = (
        f"The step_size is too long: each step heats the ring by {gain:.1f} kT, so its averages "
        "are wrong. Use a smaller step_size, or PMMLangevin()."
    )
    return [Finding(text, Severity.FATAL)]
