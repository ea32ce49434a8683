"""Whether the chains agree, and have enough effective samples."""

import numpy as np

from pimc_sampler.analysis.estimates import ThermalAverage, is_populated
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity

_LARGEST_R_HAT = 1.05
_SMALLEST_ESS = 100
# Surrogate transitions give draws that are independent and costly. With so many, an error is known
# to 11%.
_SMALLEST_ESS_OF_RUNS = 40
# By chance, R-hat exceeds 1 by this over a chain's draws once in a thousand runs.
_CHANCE = 5.0


class Mixing(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        text = "One chain cannot show a well that it missed. Set chains to 2 or more."
        return [Finding(text, Severity.REMARK)] * (trace.posterior.sizes["chain"] == 1)

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        return about_mixing(series, average)


def about_mixing(
    series: Series, average: ThermalAverage, fewest: int = _SMALLEST_ESS
) -> list[Finding]:
    name = repr(average.name)
    largest = _LARGEST_R_HAT
    if series.is_corrected.any():
        fewest = _SMALLEST_ESS_OF_RUNS
        largest = max(largest, 1 + _CHANCE / series.values.shape[1])
    judged = is_populated(series.averaged)
    r_hat = np.asarray(average.r_hat)[judged].max()
    ess = np.asarray(average.ess)[judged].min()
    if not np.all(np.isfinite(average.mean)):
        return [Finding(f"{name} is not finite in some draws. Check its function.")]
    if not r_hat <= largest:
        text = (
            f"The chains disagree about {name} (R-hat {r_hat:.2f}). Raise tune and draws. If that "
            "does not help, they sit in wells that they cannot leave."
        )
        return [Finding(text)]
    if not ess >= fewest:
        return [Finding(f"{name} has only {ess:.0f} effective samples. Raise draws.")]
    return []
