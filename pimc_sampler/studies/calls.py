"""The count of the true evaluations that a study's chain has taken."""

import numpy as np

from pimc_sampler import _names
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.sampler.setup import Setup

# A statistic, after a ring's name.
CALLS = _names.AUXILIARY + "calls"


class Calls(Recorder):
    """The structures that its chain has had evaluated so far, warm-up included."""

    name = "calls"
    _SAVED = ("count",)

    def __init__(self, setup: Setup) -> None:
        assert setup.ring is not None
        self._statistic = setup.q.name + CALLS
        self.blanks = {self._statistic: np.int64(0)}
        # A calculator counts all its own. Otherwise the chain does, but for the search for wells.
        self._per_gradient = 0 if setup.has_calculator else setup.springs.n_beads
        self._counter = setup.ring.forces.potential if setup.has_calculator else None
        if setup.find(WellJumps):
            self._counter = setup.surveyor.function
        self.reset()

    @property
    def in_this_process(self) -> int:
        return self._counter.n_calls if self._counter else 0

    def reset(self) -> None:
        self.count = 0
        self._seen = self.in_this_process

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        super().restore(saved)
        self._seen = self.in_this_process

    def record(self, block: Block) -> None:
        counts = self.count + self._per_gradient * np.cumsum(block.log["gradients"])
        if not self._per_gradient:
            counts += self.in_this_process - self._seen
            self._seen = self.in_this_process
        block.columns[self._statistic] = counts
        self.count = int(counts[-1])
