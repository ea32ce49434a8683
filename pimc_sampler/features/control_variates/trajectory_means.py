"""Control variates for many atoms, which hold whatever the potential and its forces are.

A stationary chain has the same means after each of a draw's trajectories. So the draw's mean of
the virial, less its last value, has mean zero, and it lets an energy profit from all trajectories.
The same goes for the potential energy. The third is the centroids' kinetic energy less its known
mean, which follows the slow heating and cooling by the thermostat.
"""

import numpy as np

from pimc_sampler.dynamics.chain import Chain, Outcome

N_CONTROLS = 3


def advance_with_controls(
    chain: Chain, step_size: float, n_steps: int, n_trajectories: int
) -> tuple[Outcome, np.ndarray]:
    outcomes, values = [], np.empty((n_trajectories, N_CONTROLS))
    for row in values:
        outcomes.append(chain.advance(step_size, n_steps))
        virial = np.sum(chain.modes[1:] * chain.force[1:])
        row[:] = virial, chain.rest_logp, np.sum(chain.velocity[0] ** 2 - 1)
    values[:, :2] -= values[-1, :2]
    outcome = outcomes[-1]._replace(
        status=max(one.status for one in outcomes),
        gradients=sum(one.gradients for one in outcomes),
        acceptance=sum(one.acceptance for one in outcomes) / n_trajectories,
    )
    return outcome, values.mean(axis=0)
