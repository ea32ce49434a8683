"""The report's verdict: whether the averages can be trusted, and which error limits them."""

from typing import NamedTuple

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage, two_digits
from pimc_sampler.analysis.findings import Finding, about_sampler
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.features.bead_error import beads_for, excess
from pimc_sampler.features.checklist import about_floors, check
from pimc_sampler.features.replicas import ladders_of


class Verdict(NamedTuple):
    headline: str
    # Whether the error bars can be taken as they stand.
    sound: bool
    notes: list[str]


def verdict(trace: Trace, sourced: list[tuple[str, ThermalAverage]]) -> Verdict:
    """Each average comes with the name of the estimator that it was made from."""
    findings, averages = check(trace, sourced), [average for _, average in sourced]
    if not about_floors(trace):
        findings += about_sampler(trace) + _reach(trace)
    if not trace.rings:
        text = "The trace does not describe its ring, so the number of beads was not checked."
        findings.append(Finding(text, serious=False))
    notes = [finding.text for finding in sorted(findings, key=lambda finding: not finding.serious)]
    if any(finding.serious for finding in findings):
        return Verdict("Do not trust these averages yet.", False, notes)

    limited = [average for average in averages if excess(average) > 1]
    notes = [_advice(trace, average) for average in limited] + notes
    if unknown := [repr(average.name) for average in averages if average.bead_error is None]:
        notes.append(
            f"There is no estimate of the bead error for {', '.join(unknown)}. "
            "extrapolate_beads can measure it."
        )
    if limited:
        headline = "The sampling is sound, but the bead error rules: it exceeds the error bar."
        return Verdict(headline, False, notes)
    if len(unknown) < len(averages):
        notes.insert(0, "The sampling error rules: each known bead error is within its error bar.")
    return Verdict("Trust these averages: no check found a fault.", True, notes)


def _reach(trace: Trace) -> list[Finding]:
    """How much of the potential the verdict speaks for."""
    searched, findings = trace.noted_rings(_names.SEARCHED), []
    weakest = {ladder.ring: ladder.strengths[:, -1].max() for ladder in ladders_of(trace)}
    for name in trace.ring_names:
        if name not in searched:
            text = (
                f"No search for other wells of {name!r} was made, so this speaks only for the "
                "region visited. "
            )
            if name in weakest:
                text += f"Its replicas met barriers at {weakest[name]:.0%} of their height."
            else:
                text += "PMMLangevin(replicas=8) looks further."
            findings.append(Finding(text, serious=False))
    return findings


def _advice(trace: Trace, average: ThermalAverage) -> str:
    ratio = excess(average)
    enough = " and ".join(
        f"n_beads={beads_for(ring, ratio)}"
        + (f" for {ring.name!r}" if len(trace.rings) > 1 else "")
        for ring in trace.rings
    )
    return (
        f"The bead error of {average.name!r} is {two_digits(ratio)} times its error bar. "
        f"{enough or 'More beads'} would bring it within."
    )
