"""Control variates for many atoms, which hold whatever the potential and its forces are.

A stationary chain has the same means after each of a draw's trajectories. So the draw's mean of
the virial, less its last value, has mean zero, and it lets an energy profit from all trajectories.
The same goes for the potential energy. The third is the centroids' kinetic energy less its known
mean, which follows the slow heating and cooling by the thermostat.
"""

import numpy as np

from pimc_sampler import _names
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.sampler.setup import Setup

TRAJECTORY_MEANS = _names.AUXILIARY + "motion"


class TrajectoryMeans(Recorder):
    name = "trajectory_means"

    def __init__(self, setup: Setup) -> None:
        self._statistic = setup.q.name + TRAJECTORY_MEANS
        self.blanks = {self._statistic: np.full(3, np.nan)}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return setup.plan.has_many_atoms

    def record(self, block: Block) -> None:
        if block.sampled.motion:
            values = np.array(
                [
                    [np.sum(x.modes[1:] * x.force[1:]), x.rest_logp, x.excess_heat]
                    for x in block.sampled.motion
                ]
            )
            values[:, :2] -= values[-1, :2]
            block.constants[self._statistic] = values.mean(axis=0)
