"""A potential that falls without limit."""

import math

import numpy as np

from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.base import FLAGS, Feature, Finding, Setup, Severity, flagged_rings
from pimc_sampler.diagnostics.block import Block, Draw
from pimc_sampler.diagnostics.dissociation import runaway_boxes
from pimc_sampler.sampler import start
from pimc_sampler.sampler import workspace as ws

NO_FLOOR = 1
# A fall of this many kT, and 3 more for each coordinate of each bead, is no thermal fluctuation.
_FALL = 100.0
_LOOK_AGAIN = 50


class Floor(Feature):
    name = "floor"
    _SAVED = ("in_hole", "highest_logp")
    in_hole = 0
    highest_logp = np.nan

    def __init__(self, setup: Setup) -> None:
        self.blanks = {}
        self._flags = setup.q.name + FLAGS
        self._fall = _FALL + 3 * math.prod(setup.target.springs.shape)

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return True

    def begin(self, draw: Draw, bead: np.ndarray, rest_logp: float) -> None:
        self.in_hole = 0
        self.highest_logp = rest_logp

    def after_block(self, block: Block) -> None:
        if self.in_hole or max(block.log[ws.LOG_REST]) > self.highest_logp + self._fall:
            for index in range(block.size):
                block.visit(self._look, [index])
                block.column(self._flags)[index] |= self.in_hole

    def _look(self, draw: Draw) -> None:
        chain = draw.chain
        fell = chain.rest_logp > self.highest_logp + self._fall
        if fell or (self.in_hole and (draw.number + 1) % _LOOK_AGAIN == 0):
            # It may be on its way to a deep well, where it will come to rest.
            self.highest_logp = chain.rest_logp
            probes = chain.n_probes
            self.in_hole = NO_FLOOR * start.is_falling(chain, np.random.default_rng(draw.number))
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
