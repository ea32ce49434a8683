"""Whether the chains agree, and have enough effective samples."""

import numpy as np

from pimc_sampler.analysis.estimates import ThermalAverage, is_populated
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity
from pimc_sampler.thresholds import LARGEST_R_HAT, LEAST_ESS, LEAST_SURROGATE_ESS, R_HAT_BY_CHANCE


class Mixing(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        text = "One chain cannot show a well that it missed. Set chains to 2 or more."
        return [Finding(text, Severity.REMARK)] * (trace.posterior.sizes["chain"] == 1)

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        return about_mixing(series, average)


def about_mixing(series: Series, average: ThermalAverage, fewest: int = LEAST_ESS) -> list[Finding]:
    name = repr(average.name)
    largest = LARGEST_R_HAT
    if series.is_corrected.any():
        fewest = LEAST_SURROGATE_ESS
        largest = max(largest, 1 + R_HAT_BY_CHANCE / series.values.shape[1])
    judged = is_populated(series.averaged)
    r_hat = np.asarray(average.r_hat)[judged].max()
    ess = np.asarray(average.ess)[judged].min()
    if not np.all(np.isfinite(average.mean)):
        return [Finding(f"{name} is not finite in some draws. Check its function.", Severity.FATAL)]
    if not r_hat <= largest:
        text = (
            f"The chains disagree about {name} (R-hat {r_hat:.2f}). Raise tune and draws. If that "
            "does not help, they sit in wells that they cannot leave."
        )
        return [Finding(text)]
    if not ess >= fewest:
        return [Finding(f"{name} has only {ess:.0f} effective samples. Raise draws.")]
    return []
