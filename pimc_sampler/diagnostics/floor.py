"""A potential that falls without limit."""

import math

import numpy as np

from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Severity
from pimc_sampler.diagnostics.dissociation import runaway_boxes
from pimc_sampler.diagnostics.recorder import FLAGS, Recorder, flagged_rings
from pimc_sampler.sampler import start
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.thresholds import FALL

NO_FLOOR = 1
_LOOK_AGAIN = 50


class FallWatch(Recorder):
    name = "floor"
    _SAVED = ("in_hole", "highest_logp")
    in_hole = 0
    highest_logp = np.nan

    def __init__(self, setup: Setup) -> None:
        self.blanks = {}
        self._flags = setup.q.name + FLAGS
        self._fall = FALL + 3 * math.prod(setup.target.springs.shape)

    def begin(self, origin: start.Start, probe: Probe) -> None:
        self.in_hole = 0
        self.highest_logp = origin.rest_logp

    def record(self, block: Block) -> None:
        logps = block.log["rest_logp"].tolist()
        if not (self.in_hole or max(logps) > self.highest_logp + self._fall):
            return
        for index, logp in enumerate(logps):
            number = block.first + index
            fell = logp > self.highest_logp + self._fall
            if fell or (self.in_hole and (number + 1) % _LOOK_AGAIN == 0):
                # It may be on its way to a deep well, where it will come to rest.
                probe = block.probe_at(index)
                self.highest_logp = logp
                self.in_hole = NO_FLOOR * start.is_falling(probe, np.random.default_rng(number))
                block.charge(index, probe.n_gradients)
            block.column(self._flags)[index] |= self.in_hole


class Floor(Check):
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
