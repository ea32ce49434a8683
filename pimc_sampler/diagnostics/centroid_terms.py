"""What a term on the centroid leaves without a meaning."""

from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity


class CentroidTerms(Check):
    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        text = (
            "The ring {!r} has a term on its centroid, which the energy leaves out. So the heat "
            "capacity is neither that with the term nor that without it. Run without the term."
        )
        biased = [ring.name for ring in trace.rings if ring.is_biased]
        return [
            Finding(text.format(name), Severity.FATAL) for name in biased if series.is_heat_capacity
        ]
