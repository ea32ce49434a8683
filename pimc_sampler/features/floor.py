"""A potential that falls without limit."""

import numpy as np

from pimc_sampler.analysis.trace import Trace
from pimc_sampler.dynamics import start
from pimc_sampler.features.base import Draw, Feature, Finding, Setup, Severity, flagged_rings
from pimc_sampler.features.dissociation import runaway_boxes

NO_FLOOR = 1
# A fall of this many kT, and 3 more for each coordinate of each bead, is no thermal fluctuation.
_FALL = 100.0
_LOOK_AGAIN = 50


class Floor(Feature):
    name = "floor"
    _SAVED = ("flags", "highest_logp")
    _STORED_AS = {"flags": "in_hole"}
    highest_logp = np.nan

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return True

    def begin(self, draw: Draw, bead: np.ndarray, rest_logp: float) -> None:
        self.flags, self.highest_logp = 0, rest_logp

    def after(self, draw: Draw) -> None:
        chain = draw.chain
        fell = chain.rest_logp > self.highest_logp + _FALL + 3 * chain.beads.size
        if fell or (self.flags and (draw.number + 1) % _LOOK_AGAIN == 0):
            # It may be on its way to a deep well, where it will come to rest.
            self.highest_logp, probes = chain.rest_logp, chain.n_probes
            self.flags = NO_FLOOR * start.is_falling(chain, draw.rng)
            draw.gradients += chain.n_probes - probes

    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        if runaway_boxes(trace):  # the work of a tension falls without limit too
            return []
        text = (
            "The potential of {!r} has no floor: it falls without limit, as -1/r does at r = 0, so "
            "the averages mean nothing. Soften it there, as in -1/sqrt(r**2 + a**2), or give an "
            "initval in a well that a barrier parts from the hole."
        )
        return [Finding(text.format(x), Severity.FATAL) for x in flagged_rings(trace, NO_FLOOR)]
