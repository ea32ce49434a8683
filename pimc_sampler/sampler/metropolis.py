"""The exact kernel: a partial refresh of the velocity, a short trajectory, and a Metropolis test.

See `reference` for its plain form. A step is BAB for the equation in `schemes`, with the drift
shortened by √(1 - Δt²/4) and the kick lengthened by as much. A mode of unit frequency then turns by
2 arcsin(Δt/2) without energy error, wherever its centre is. A step costs one gradient and two
transforms, and a trajectory one normal per coordinate.
"""

import math
from typing import NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import in_place, summing
from pimc_sampler._jit.signatures import Floats1
from pimc_sampler.numerics.noise import LANES, fill_normal, fill_uniform
from pimc_sampler.numerics.vector_math import exp
from pimc_sampler.sampler import state
from pimc_sampler.sampler.energies import follow_modes, spring_and_kinetic
from pimc_sampler.sampler.turning import FORCE, MOVE, Turn, apply_turn

DIVERGENT_ERROR = 1000.0
# A trajectory is rejected at once if a velocity reaches this many standard deviations, so the
# model is never asked about a wild geometry. The reverse trajectory would be too.
FASTEST = 10.0
# Keeps a step that a user has set beyond the limit of 2 a valid proposal.
_LEAST_SHORTENING = 0.1
# How a step has ended: with a velocity that no thermal ring has, without one, or by an interrupt.
_WILD, _THERMAL, _FAILED = range(3)


class MetropolisTest(NamedTuple):
    # Where a rejection goes back to.
    before: state.Position
    old_velocity: Floats1
    # The uniform number, between -1 and 1.
    threshold: Floats1
    # These are as in `Scheme`.
    jitter: float
    slide: float
    caution: float
    # With a matrix α, the velocity and its coefficients are those of the normal modes.
    turn: Turn


@in_place
def _prepare(thermostat: state.Thermostat, duration: float) -> None:
    for i in range(thermostat.decay.size):
        decay = thermostat.decay[i] = exp(-thermostat.friction[i] * duration)
        thermostat.spread[i] = math.sqrt((1 - decay) * (1 + decay))
    thermostat.prepared_for[0] = duration


@summing
def _refresh(block: np.ndarray, size: int) -> float:
    """O, on the `block` of a `Thermostat`. Returns the kinetic energy."""
    velocity = block[2]
    decay = block[4]
    spread = block[5]
    noise = block[6]
    kinetic = 0.0
    for i in range(size):
        velocity[i] = decay[i] * velocity[i] + spread[i] * noise[i]
        kinetic += velocity[i] * velocity[i]
    return 0.5 * kinetic


@summing
def _kick_and_drift(
    here: state.Position, velocity: Floats1, mobility: Floats1, stiffness: Floats1, times: tuple
) -> bool:
    """B and A. Returns whether every velocity is one that a thermal ring could have."""
    kick_time, drift_time = times
    thermal = 0
    for i in range(velocity.size):
        velocity[i] += kick_time * mobility[i] * (here.force[i] - stiffness[i] * here.modes[i])
        here.modes[i] += drift_time * mobility[i] * velocity[i]
        thermal += velocity[i] * velocity[i] <= FASTEST**2
    return thermal == velocity.size


@in_place
def _step(chain: state.Dynamics, turn: Turn, kick_time: float, drift_time: float) -> int:
    """B, and then A unless its time is zero."""
    here, velocity, mobility, density, _ = chain
    if not len(turn.room):
        times = (kick_time, drift_time)
        return (
            _THERMAL
            if _kick_and_drift(here, velocity, mobility, density.stiffness, times)
            else _WILD
        )
    source = turn.room[0]
    turned = turn.room[1]
    for i in range(velocity.size):
        source[i] = here.force[i] - density.stiffness[i] * here.modes[i]
    if not apply_turn(turn, np.int64(FORCE)):
        return _FAILED
    thermal = 0
    for i in range(velocity.size):
        velocity[i] += kick_time * mobility[i] * turned[i]
        source[i] = drift_time * mobility[i] * velocity[i]
        thermal += velocity[i] * velocity[i] <= FASTEST**2
    if drift_time:
        if not apply_turn(turn, np.int64(MOVE)):
            return _FAILED
        for i in range(velocity.size):
            here.modes[i] += turned[i]
    return _THERMAL if thermal == velocity.size else _WILD


@in_place
def _accepts(threshold: np.ndarray, error: float, slide: float) -> bool:
    """Make Neal's test (arXiv:2001.11950), whose uniform number moves by `slide` each time."""
    # Rejections then come in bunches, between which the velocity is never reversed.
    uniform = threshold[0] = (threshold[0] + slide + 1) % 2 - 1
    if not abs(uniform) < math.exp(-error):
        return False
    threshold[0] = uniform * math.exp(error)
    return True


@in_place
def run_trajectories(
    chain: state.Dynamics, test: MetropolisTest, plan: state.DrawSettings, entry: state.LogEntry
) -> bool:
    """Run one draw's trajectories, log them in its `entry`, and return whether the model ran."""
    here, velocity, mobility, density, thermostat = chain
    noise = thermostat.noise
    if thermostat.prepared_for[0] != plan.step_size * plan.n_steps:
        _prepare(thermostat, plan.step_size * plan.n_steps)
    spring, kinetic = spring_and_kinetic(here.modes, density.stiffness, velocity)
    entry.acceptance = 1.0

    for _ in range(plan.n_trajectories):
        fill_uniform(thermostat.lanes, noise[:LANES])
        step = plan.step_size * (1 + test.jitter * (2 * noise[0] - 1))
        slide = test.slide * 2 * noise[1]
        if noise[2] < test.caution:
            step *= noise[3] ** 2
        shortening = math.sqrt(max(1 - step * step / 4, _LEAST_SHORTENING))
        kick_time = step / shortening

        fill_normal(thermostat.lanes, noise)
        kinetic = _refresh(thermostat.block, velocity.size)
        state.copy_position(here, test.before)
        state.copy_values(velocity, test.old_velocity)

        outcome = _THERMAL
        for index in range(plan.n_steps):
            # The closing B of one step and the opening B of the next are one kick.
            kick_for = kick_time if index else kick_time / 2
            outcome = _step(chain, test.turn, kick_for, step * shortening)
            if outcome != _THERMAL:
                break
            entry.gradients += 1
            if not follow_modes(here, density, index == plan.n_steps - 1):
                return False
        if outcome == _FAILED or _step(chain, test.turn, kick_time / 2, 0.0) == _FAILED:
            return False
        is_thermal = outcome == _THERMAL

        new_spring, new_kinetic = spring_and_kinetic(here.modes, density.stiffness, velocity)
        fall = test.before.rest_logp[0] - here.rest_logp[0]
        error = (new_spring - spring) + (new_kinetic - kinetic) + fall
        if not math.isfinite(error):
            error = math.inf
            entry.status = state.NOT_FINITE
        elif not is_thermal or error > DIVERGENT_ERROR:
            error = error if is_thermal else DIVERGENT_ERROR
            entry.status = max(entry.status, state.DIVERGED)
        entry.energy_error = error
        entry.acceptance += math.expm1(-max(error, 0.0)) / plan.n_trajectories

        if _accepts(test.threshold, error, slide):
            spring = new_spring
            kinetic = new_kinetic
        else:
            state.copy_position(test.before, here)
            for i in range(velocity.size):
                velocity[i] = -test.old_velocity[i]

    entry.step_size = plan.step_size
    entry.rest_logp = here.rest_logp[0]
    entry.logp = here.rest_logp[0] - spring
    entry.energy = kinetic - entry.logp
    return True
