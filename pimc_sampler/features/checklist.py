"""All the checks on a run, in the order in which a user should hear of them."""

from pimc_sampler import _names
from pimc_sampler.analysis import findings
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.findings import Finding
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.features.discontinuities import about_jumps, about_virial
from pimc_sampler.features.momenta import about_momenta
from pimc_sampler.features.replicas import about_ladders
from pimc_sampler.features.wells import about_wells
from pimc_sampler.features.winding import about_winding


def check(trace: Trace, averages: list[tuple[str, ThermalAverage]]) -> list[Finding]:
    """Each average comes with the name of the estimator that it was made from."""
    if fatal := about_floors(trace):  # all else would only be its symptoms
        return fatal
    found = findings.about_signs(trace) + findings.about_heating(trace) + about_jumps(trace)
    found += findings.about_calculators(trace) + findings.about_exchange(trace)
    found += findings.about_beads(trace) + about_wells(trace) + about_ladders(trace)
    for name, average in averages:
        found += findings.about_average(average) + about_virial(trace, name, average)
        found += about_winding(trace, average) + about_momenta(trace, name, average)
        if average.name == name:
            found += findings.about_bead_error(trace, average, trace.values(name))
    return list(dict.fromkeys(found))


def about_floors(trace: Trace) -> list[Finding]:
    return [
        Finding(
            f"The potential of {name!r} has no floor: it falls without limit, as -1/r does at "
            "r = 0, so the averages mean nothing. Soften it there, as in -1/sqrt(r**2 + a**2), or "
            "give an initval in a well that a barrier parts from the hole."
        )
        for name in trace.noted_rings(_names.NO_FLOOR)
    ]
