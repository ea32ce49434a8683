"""The unadjusted kernel: BAOAB for the equation in `schemes`.

A step costs one gradient, two transforms and one normal per coordinate.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, in_place, summing
from pimc_sampler._jit.signatures import Floats1, Floats2, Floats3, Integers, Words
from pimc_sampler.numerics.noise import LANES, fill_normal
from pimc_sampler.numerics.vector_math import exp, sin_cos
from pimc_sampler.sampler import workspace as ws
from pimc_sampler.sampler.transforms import to_beads


@in_place
def _prepare(rows: np.ndarray, size: int, cayley: int, step: float) -> None:
    half = 0.5 * step
    mobility = rows[ws.MOBILITY]
    rotated = rows[ws.ROTATED]
    diagonal = rows[ws.DIAGONAL]
    upper = rows[ws.UPPER]
    lower = rows[ws.LOWER]
    for i in range(size):
        frequency = mobility[i] * math.sqrt(rotated[i])
        angle = half * frequency
        if cayley:  # the square root of the Cayley transform of a whole step
            cosine = 1 / math.sqrt(1 + angle * angle)
            sine = angle * cosine
        else:
            sine, cosine = sin_cos(angle)
        duration = sine / frequency if frequency > 0 else half
        diagonal[i] = cosine
        upper[i] = duration * mobility[i]
        lower[i] = -duration * mobility[i] * rotated[i]
    kicked = rows[ws.KICKED]
    stiffness = rows[ws.STIFFNESS]
    friction = rows[ws.FRICTION]
    decay = rows[ws.DECAY]
    spread = rows[ws.SPREAD]
    for i in range(size):
        kicked[i] = stiffness[i] - rotated[i]
        decay[i] = exp(-friction[i] * step)
        spread[i] = math.sqrt((1 - decay[i]) * (1 + decay[i]))


@summing
def _kick_and_move(rows: np.ndarray, size: int, kick: float) -> float:
    """B for a time `kick`, then A, O, A. Returns the kinetic energy that O brought in."""
    modes = rows[ws.MODES]
    velocity = rows[ws.VELOCITY]
    force = rows[ws.FORCE]
    mobility = rows[ws.MOBILITY]
    kicked = rows[ws.KICKED]
    noise = rows[ws.NOISE]
    decay = rows[ws.DECAY]
    spread = rows[ws.SPREAD]
    diagonal = rows[ws.DIAGONAL]
    upper = rows[ws.UPPER]
    lower = rows[ws.LOWER]
    heat = 0.0
    for i in range(size):
        y = modes[i]
        u = velocity[i] + kick * mobility[i] * (force[i] - kicked[i] * y)
        y, u = diagonal[i] * y + upper[i] * u, lower[i] * y + diagonal[i] * u
        warmed = decay[i] * u + spread[i] * noise[i]
        heat += (warmed - u) * (warmed + u)
        modes[i] = diagonal[i] * y + upper[i] * warmed
        velocity[i] = lower[i] * y + diagonal[i] * warmed
    return 0.5 * heat


@entry
def make_draws(
    rows: Floats2,
    setup: Integers,
    memo: Floats1,
    table: Floats2,
    lanes: Words,
    states: Floats3,
    log: Floats2,
    step: float,
    n_steps: int,
    stale: bool,
) -> int:
    """As `loop.make_draws`. The energy error leaves out the heat from O."""
    size = setup[ws.SIZE]
    now = np.int64(0)
    beads = rows[ws.BEADS, :size]
    modes = rows[ws.MODES, :size]
    noise = rows[ws.NOISE, : -(-size // LANES) * LANES]
    if stale and not ws.update_force(rows, setup, memo, table, stale):
        return 0
    if step != memo[ws.PREPARED_FOR]:
        _prepare(rows, size, setup[ws.CAYLEY], step)
        memo[ws.PREPARED_FOR] = step

    for draw in range(len(log)):
        spring, kinetic = ws.spring_and_kinetic(rows, size)
        old_logp = memo[ws.REST_LOGP]
        entry = log[draw]
        heat = 0.0
        entry[ws.GRADIENTS] = stale and not draw
        for index in range(n_steps):
            fill_normal(lanes, noise)
            # The closing B of one step and the opening B of the next are one kick.
            heat += _kick_and_move(rows, size, step if index else 0.5 * step)
            if not math.isfinite(heat):
                break
            to_beads(setup[ws.TRANSFORM], table, setup[ws.N_BEADS], modes, beads)
            entry[ws.GRADIENTS] += 1
            if not ws.update_force(rows, setup, memo, table, index == n_steps - 1):
                return 0
        if n_steps:
            ws.kick(rows, size, rows[ws.KICKED], 0.5 * step)

        new_spring, new_kinetic = ws.spring_and_kinetic(rows, size)
        logp = memo[ws.REST_LOGP]
        error = (new_spring - spring) + (new_kinetic - kinetic - heat) + (old_logp - logp)
        entry[ws.STATUS] = ws.FINE if math.isfinite(error) else ws.NOT_FINITE
        entry[ws.ACCEPTANCE] = 1.0
        entry[ws.ENERGY_ERROR] = error
        entry[ws.STEP_SIZE] = step
        entry[ws.LOG_REST] = logp
        entry[ws.LOGP] = logp - new_spring
        entry[ws.ENERGY] = new_kinetic - entry[ws.LOGP]
        if len(log) > 1:
            ws.copy_state(rows, now, states[draw], now, size)
    return len(log)
