"""The exact kernel: a partial refresh of the velocity, a short trajectory, and a Metropolis test.

A step is BAB for the equation in `schemes`, with the drift shortened by √(1 - Δt²/4) and the kick
lengthened by as much. A mode of unit frequency then turns by 2 arcsin(Δt/2) without energy error,
wherever its centre is. All high modes are such, so acceptance does not fall with N. A step costs
one gradient and two transforms, and a trajectory one normal per coordinate.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import in_place, summing
from pimc_sampler.numerics.noise import LANES, fill_normal, fill_uniform
from pimc_sampler.numerics.vector_math import exp
from pimc_sampler.sampler import workspace as ws
from pimc_sampler.sampler.transforms import to_beads

DIVERGENT_ERROR = 1000.0
# A trajectory is rejected at once if a velocity reaches this many standard deviations, so the
# model is never asked about a wild geometry. The reverse trajectory would be too.
FASTEST = 10.0
# Keeps a step that a user has set beyond the limit of 2 a valid proposal.
_LEAST_SHORTENING = 0.1


@in_place
def _prepare(rows: np.ndarray, size: int, duration: float) -> None:
    friction = rows[ws.FRICTION]
    decay = rows[ws.DECAY]
    spread = rows[ws.SPREAD]
    for i in range(size):
        decay[i] = exp(-friction[i] * duration)
        spread[i] = math.sqrt((1 - decay[i]) * (1 + decay[i]))


@summing
def _refresh(rows: np.ndarray, size: int) -> float:
    """O. Returns the kinetic energy."""
    velocity = rows[ws.VELOCITY]
    noise = rows[ws.NOISE]
    decay = rows[ws.DECAY]
    spread = rows[ws.SPREAD]
    kinetic = 0.0
    for i in range(size):
        velocity[i] = decay[i] * velocity[i] + spread[i] * noise[i]
        kinetic += velocity[i] * velocity[i]
    return 0.5 * kinetic


@summing
def _kick_and_drift(rows: np.ndarray, size: int, kick: float, drift: float) -> bool:
    """Returns whether every velocity is one that a thermal ring could have."""
    modes = rows[ws.MODES]
    velocity = rows[ws.VELOCITY]
    force = rows[ws.FORCE]
    mobility = rows[ws.MOBILITY]
    stiffness = rows[ws.STIFFNESS]
    thermal = 0
    for i in range(size):
        velocity[i] += kick * mobility[i] * (force[i] - stiffness[i] * modes[i])
        modes[i] += drift * mobility[i] * velocity[i]
        thermal += velocity[i] * velocity[i] <= FASTEST**2
    return thermal == size


@in_place
def _accepts(memo: np.ndarray, error: float, slide: float) -> bool:
    """The test of Neal (arXiv:2001.11950), whose uniform number slides by `slide` each time.

    Rejections then come in bunches, between which the velocity is never reversed.
    """
    uniform = memo[ws.THRESHOLD] = (memo[ws.THRESHOLD] + slide + 1) % 2 - 1
    if not abs(uniform) < math.exp(-error):
        return False
    memo[ws.THRESHOLD] = uniform * math.exp(error)
    return True


@in_place
def advance(
    rows: np.ndarray,
    setup: np.ndarray,
    memo: np.ndarray,
    table: np.ndarray,
    lanes: np.ndarray,
    step_size: float,
    n_steps: int,
    n_trajectories: int,
    entry: np.ndarray,
) -> bool:
    """Run trajectories, and write their `entry` in the log. Returns whether the model ran.

    Its acceptance is their mean probability, and its energy error is the last one's.
    """
    size = setup[ws.SIZE]
    status = ws.FINE
    acceptance = 1.0
    error = 0.0
    now = np.int64(0)
    saved = np.int64(ws.N_STATE)
    beads = rows[ws.BEADS, :size]
    modes = rows[ws.MODES, :size]
    velocity = rows[ws.VELOCITY, :size]
    noise = rows[ws.NOISE, : -(-size // LANES) * LANES]
    jitter = memo[ws.JITTER]
    slide = memo[ws.SLIDE]
    caution = memo[ws.CAUTION]
    if n_trajectories and memo[ws.PREPARED_FOR] != step_size * n_steps:
        memo[ws.PREPARED_FOR] = step_size * n_steps
        _prepare(rows, size, step_size * n_steps)
    spring, kinetic = ws.spring_and_kinetic(rows, size)

    for _ in range(n_trajectories):
        fill_uniform(lanes, noise[:LANES])
        step = step_size * (1 + jitter * (2 * noise[0] - 1))
        shift = slide * 2 * noise[1]
        if noise[2] < caution:
            step *= noise[3] ** 2
        shortening = math.sqrt(max(1 - step * step / 4, _LEAST_SHORTENING))
        kick = step / shortening
        drift = step * shortening
        fill_normal(lanes, noise)
        kinetic = _refresh(rows, size)
        old_logp = memo[ws.REST_LOGP]
        ws.copy_state(rows, now, rows, saved, size)

        thermal = True
        for index in range(n_steps):
            # The closing B of one step and the opening B of the next are one kick.
            thermal = _kick_and_drift(rows, size, kick if index else kick / 2, drift)
            if not thermal:
                break
            to_beads(setup[ws.TRANSFORM], table, setup[ws.N_BEADS], modes, beads)
            entry[ws.GRADIENTS] += 1
            if not ws.update_force(rows, setup, memo, table, index == n_steps - 1):
                return False
        ws.kick(rows, size, rows[ws.STIFFNESS], kick / 2)

        new_spring, new_kinetic = ws.spring_and_kinetic(rows, size)
        error = (new_spring - spring) + (new_kinetic - kinetic) + (old_logp - memo[ws.REST_LOGP])
        if not math.isfinite(error):
            error = math.inf
            status = ws.NOT_FINITE
        elif not thermal:
            error = DIVERGENT_ERROR
            status = max(status, ws.DIVERGED)
        elif error > DIVERGENT_ERROR:
            status = max(status, ws.DIVERGED)
        acceptance += math.expm1(-max(error, 0.0)) / n_trajectories
        if _accepts(memo, error, shift):
            spring = new_spring
            kinetic = new_kinetic
        else:
            ws.copy_state(rows, saved, rows, now, size)
            memo[ws.REST_LOGP] = old_logp
            for i in range(size):
                velocity[i] = -velocity[i]

    entry[ws.STATUS] = status
    entry[ws.ACCEPTANCE] = acceptance
    entry[ws.ENERGY_ERROR] = error
    entry[ws.STEP_SIZE] = step_size
    entry[ws.LOG_REST] = memo[ws.REST_LOGP]
    entry[ws.LOGP] = memo[ws.REST_LOGP] - spring
    entry[ws.ENERGY] = kinetic - entry[ws.LOGP]
    return True
