"""The report's verdict: whether the averages can be trusted, and which error limits them."""

from typing import NamedTuple

from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.printing import two_digits
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.catalogue import findings
from pimc_sampler.diagnostics.bead_count import is_classical
from pimc_sampler.diagnostics.bead_error import beads_for, excess
from pimc_sampler.diagnostics.check import Series, Severity


class Verdict(NamedTuple):
    headline: str
    # Whether the error bars can be taken as they stand.
    sound: bool
    notes: list[str]


def verdict(trace: Trace, sourced: list[tuple[Series, ThermalAverage]]) -> Verdict:
    found = findings(trace, sourced, Severity.REMARK)
    averages = [x for _, x in sourced]
    notes = [finding.text for finding in sorted(found, key=lambda x: x.severity < Severity.FAULT)]
    if any(finding.severity == Severity.FATAL for finding in found):
        return Verdict("No number of draws would make these averages right.", False, notes)
    if any(finding.severity >= Severity.FAULT for finding in found):
        return Verdict("Do not trust these averages yet.", False, notes)

    limited = [average for average in averages if excess(average) > 1]
    notes = [_advice(trace, average) for average in limited] + notes
    unknown = [repr(average.name) for average in averages if average.bead_error is None]
    if unknown and not is_classical(trace):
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
