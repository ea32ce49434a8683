"""Control variates for many atoms, which hold whatever the potential and its forces are.

A stationary chain has the same means after each of a draw's trajectories. So the draw's mean of
the virial, less its last value, has mean zero, and it lets an energy profit from all trajectories.
The same goes for the potential energy. The third is the centroids' kinetic energy less its known
mean, which follows the slow heating and cooling by the thermostat.
"""

from functools import partial

import numpy as np

from pimc_sampler import _names
from pimc_sampler.diagnostics.base import Feature, Setup
from pimc_sampler.diagnostics.block import Draw
from pimc_sampler.methods.multistage.integrator import motion_of
from pimc_sampler.sampler.chain import Chain, Outcome
from pimc_sampler.sampler.warmup import has_many_atoms

TRAJECTORY_MEANS = _names.AUXILIARY + "motion"


class TrajectoryMeans(Feature):
    name = "trajectory_means"

    def __init__(self, setup: Setup) -> None:
        self._statistic = setup.q.name + TRAJECTORY_MEANS
        self.blanks = {self._statistic: np.full(3, np.nan)}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return has_many_atoms(setup.target.springs)

    def before(self, draw: Draw) -> None:
        draw.advance = partial(self._advance, draw)

    def _advance(
        self, draw: Draw, chain: Chain, step_size: float, n_steps: int, count: int
    ) -> Outcome:
        outcomes = []
        values = draw.on_the_way
        for trajectory in draw.trajectories or [partial(chain.advance, step_size, n_steps)] * count:
            outcomes.append(trajectory())
            values.append(motion_of(chain))
        self._values = np.array(values)
        return outcomes[-1]._replace(
            status=max(one.status for one in outcomes),
            gradients=sum(one.gradients for one in outcomes),
            acceptance=sum(one.acceptance for one in outcomes) / len(outcomes),
        )

    def after(self, draw: Draw) -> None:
        if not draw.tuning:
            self._values[:, :2] -= self._values[-1, :2]
            draw.stats[self._statistic] = self._values.mean(axis=0)
