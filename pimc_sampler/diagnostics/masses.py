"""The masses that were sampled with, since a file's reader may have dropped an isotope unseen."""

import numpy as np

from pimc_sampler._checks import show
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Table
from pimc_sampler.units import UNIT_SYSTEMS


class Masses(Check):
    @classmethod
    def table(cls, trace: Trace) -> Table:
        rows = []
        for ring in trace.rings:
            units = (x.mass.name for x in UNIT_SYSTEMS.values() if x.mass.name in ring.units)
            unit = next(units, "")
            masses = np.atleast_1d(ring.springs.mass)
            masses = masses.reshape(len(masses), -1)
            for mass in np.unique(masses):
                numbers = np.flatnonzero(np.any(masses == mass, axis=1))
                rows.append([ring.name, f"{mass:.6g} {unit}".strip(), len(numbers), show(numbers)])
        header = ("ring", "mass", "atoms or coordinates", "their numbers among those that move")
        return Table("Masses", header, rows)
