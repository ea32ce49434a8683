"""The unadjusted kernel: BAOAB for the equation in `schemes`. See `reference` for its plain form.

A step costs one gradient, two transforms and one normal per coordinate.
"""

import math
from typing import NamedTuple

from pimc_sampler._jit.decorators import entry_in_place, in_place, summing
from pimc_sampler._jit.signatures import Floats1
from pimc_sampler.numerics.noise import fill_normal
from pimc_sampler.numerics.vector_math import exp, sin_cos
from pimc_sampler.sampler import state
from pimc_sampler.sampler.energies import follow_modes, kick, spring_and_kinetic


class Drift(NamedTuple):
    """A: for half a step, each mode moves freely, or turns under the springs that are `rotated`."""

    rotated: Floats1
    is_cayley: bool
    # The rest of the springs, which are left to B.
    kicked: Floats1
    # The entries of A's matrix on (mode, velocity).
    diagonal: Floats1
    upper: Floats1
    lower: Floats1


@in_place
def _prepare(chain: state.Dynamics, drift: Drift, step: float) -> None:
    half = 0.5 * step
    mobility = chain.mobility
    for i in range(mobility.size):
        frequency = mobility[i] * math.sqrt(drift.rotated[i])
        angle = half * frequency
        if drift.is_cayley:  # the square root of the Cayley transform of a whole step
            cosine = 1 / math.sqrt(1 + angle * angle)
            sine = angle * cosine
        else:
            sine, cosine = sin_cos(angle)
        duration = sine / frequency if frequency > 0 else half
        drift.diagonal[i] = cosine
        drift.upper[i] = duration * mobility[i]
        drift.lower[i] = -duration * mobility[i] * drift.rotated[i]
    thermostat = chain.thermostat
    for i in range(mobility.size):
        drift.kicked[i] = chain.density.stiffness[i] - drift.rotated[i]
        decay = thermostat.decay[i] = exp(-thermostat.friction[i] * step)
        thermostat.spread[i] = math.sqrt((1 - decay) * (1 + decay))
    thermostat.prepared_for[0] = step


@summing
def _kick_and_move(chain: state.Dynamics, drift: Drift, kick_time: float) -> float:
    """B for that time, then A, O, A. Returns the kinetic energy that O brought in."""
    here, velocity, mobility, _, thermostat = chain
    _, _, kicked, diagonal, upper, lower = drift
    heat = 0.0
    for i in range(velocity.size):
        y = here.modes[i]
        u = velocity[i] + kick_time * mobility[i] * (here.force[i] - kicked[i] * y)
        y, u = diagonal[i] * y + upper[i] * u, lower[i] * y + diagonal[i] * u
        warmed = thermostat.decay[i] * u + thermostat.spread[i] * thermostat.noise[i]
        heat += (warmed - u) * (warmed + u)
        here.modes[i] = diagonal[i] * y + upper[i] * warmed
        velocity[i] = lower[i] * y + diagonal[i] * warmed
    return 0.5 * heat


@entry_in_place
def make_draws(
    chain: state.Dynamics, drift: Drift, plan: state.DrawSettings, draws: state.Draws
) -> int:
    """Make draws by BAOAB without a Metropolis test. The energy error omits the heat from O."""
    here, velocity, mobility, density, thermostat = chain
    step = plan.step_size
    n_steps = plan.n_steps * plan.n_trajectories
    if step != thermostat.prepared_for[0]:
        _prepare(chain, drift, step)

    for draw in range(len(draws.log)):
        entry = draws.log[draw]
        old_spring, old_kinetic = spring_and_kinetic(here.modes, density.stiffness, velocity)
        old_logp = here.rest_logp[0]
        heat = 0.0
        for index in range(n_steps):
            fill_normal(thermostat.lanes, thermostat.noise)
            # The closing B of one step and the opening B of the next are one kick.
            heat += _kick_and_move(chain, drift, step if index else 0.5 * step)
            if not math.isfinite(heat):
                break
            entry.gradients += 1
            if not follow_modes(here, density, index == n_steps - 1):
                return 0
        kick(here, velocity, mobility, drift.kicked, 0.5 * step)

        spring, kinetic = spring_and_kinetic(here.modes, density.stiffness, velocity)
        logp = here.rest_logp[0]
        error = (spring - old_spring) + (kinetic - old_kinetic - heat) + (old_logp - logp)
        entry.status = state.FINE if math.isfinite(error) else state.NOT_FINITE
        entry.acceptance = 1.0
        entry.energy_error = error
        entry.step_size = step
        entry.rest_logp = logp
        entry.logp = logp - spring
        entry.energy = kinetic - entry.logp
        if len(draws.log) > 1:
            state.store_position(here, draws, draw)
    return len(draws.log)
