"""Weights that are negative, as with fermions and with couplings that change sign."""

import numpy as np

from pimc_sampler.analysis.estimates import estimate
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Severity
from pimc_sampler.thresholds import SIGN_TO_NOISE


class Signs(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        if (signs := trace.signs) is None:
            return []
        text = (
            f"{np.mean(signs < 0):.1%} of the draws have a negative weight, so the raw posterior "
            "mean is not the thermal average. thermal_average and the report apply the sign."
        )
        findings = [Finding(text, Severity.NOTICE)]
        sign = estimate("sign", signs)
        if not sign.mean > SIGN_TO_NOISE * sign.mcse:
            text = (
                f"The mean sign, {sign.mean:.3f} ± {sign.mcse:.3f}, is too small to trust the "
                "average or its error. This is the sign problem. Raise draws, or the temperature."
            )
            findings.append(Finding(text))
        return findings
