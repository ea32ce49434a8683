"""A sample of recent positions, from which other features learn the distribution's extent."""

import numpy as np

from pimc_sampler.diagnostics.base import Feature, Setup
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.sampler import workspace as ws

# So many draws give a spread to a tenth. A large system keeps fewer, to keep its checkpoints small.
_MOST_DRAWS = 256
_FEWEST_DRAWS = 32
_MOST_VALUES = 30_000
# The first draws of warm-up may still be falling towards the well.
_ARRIVING = 20


class WarmupSample(Feature):
    """The centroid and one bead of each of warm-up's last draws, as rows of coordinates.

    After too short a warm-up, the first draws fill it. Then it `is_complete`, and stays as it is.
    """

    name = "sample"
    can_join_late = True
    _SAVED = ("recent", "n_recent", "is_complete")

    def __init__(self, setup: Setup) -> None:
        self.blanks = {}
        width = setup.target.springs.mass.size
        self._shape = (2, np.clip(_MOST_VALUES // width, _FEWEST_DRAWS, _MOST_DRAWS), width)
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return True

    def reset(self) -> None:
        self.recent = np.zeros(self._shape)
        self.n_recent = 0
        self.is_complete = False

    def wants_single_draws(self, tuning: bool) -> bool:
        """So that others can act on the very draw that completes it."""
        return not (tuning or self.is_complete)

    def after_block(self, block: Block) -> None:
        if not block.tuning and self.n_recent >= _FEWEST_DRAWS:
            self.is_complete = True
            return
        n_beads, width = block.chain.modes.shape
        first = block.first.number
        rows = block.states.rows
        for index in range(max(_ARRIVING - first, 0), block.size):
            row = self.n_recent % self._shape[1]
            bead = (first + index) % n_beads * width
            self.recent[0, row] = rows[index, ws.MODES, :width] * n_beads**-0.5
            self.recent[1, row] = rows[index, ws.BEADS, bead : bead + width]
            self.n_recent = self.n_recent + 1
            self.is_complete = False

    @property
    def centroids(self) -> np.ndarray:
        return self.recent[0, : self.n_recent]

    @property
    def beads(self) -> np.ndarray:
        return self.recent[1, : self.n_recent]
