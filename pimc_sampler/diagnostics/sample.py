"""A sample of recent positions, from which other recorders learn the distribution's extent."""

import numpy as np

from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.sampler.setup import Setup

# So many draws give a spread to a tenth. A large system keeps fewer, to keep its checkpoints small.
_MOST_DRAWS = 256
_FEWEST_DRAWS = 32
_MOST_VALUES = 30_000
# The first draws of warm-up may still be falling towards the well.
_ARRIVING = 20


class WarmupSample(Recorder):
    """This keeps the centroid and one bead of warm-up's last draws, or else of the first after."""

    name = "sample"
    _SAVED = ("recent", "n_recent", "is_complete")

    def __init__(self, setup: Setup) -> None:
        self.blanks = {}
        width = setup.target.springs.mass.size
        self._shape = (2, np.clip(_MOST_VALUES // width, _FEWEST_DRAWS, _MOST_DRAWS), width)
        self.reset()

    def reset(self) -> None:
        self.recent = np.zeros(self._shape)
        self.n_recent = 0
        self.is_complete = False

    def wants_single_draws(self, tuning: bool) -> bool:
        """So that others can act on the very draw that completes it."""
        return not (tuning or self.is_complete)

    def record(self, block: Block) -> None:
        if not block.tuning and self.n_recent >= _FEWEST_DRAWS:
            self.is_complete = True
            return
        n_beads = block.probe.springs.n_beads
        centroids = block.modes[:, 0] * n_beads**-0.5
        beads = block.draws.beads.reshape(block.size, n_beads, -1)
        for index in range(max(_ARRIVING - block.first, 0), block.size):
            row = self.n_recent % self._shape[1]
            self.recent[0, row] = centroids[index]
            self.recent[1, row] = beads[index, (block.first + index) % n_beads]
            self.n_recent += 1
            self.is_complete = False

    @property
    def centroids(self) -> np.ndarray:
        return self.recent[0, : self.n_recent]

    @property
    def beads(self) -> np.ndarray:
        return self.recent[1, : self.n_recent]
