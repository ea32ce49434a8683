"""The unadjusted kernel: BAOAB for the equation in `schemes`.

A step costs one gradient, two transforms and one normal per coordinate.
"""

import math

import numpy as np

from pimc_sampler.dynamics import workspace as ws
from pimc_sampler.dynamics.transforms import to_beads
from pimc_sampler.kernels.jit import entry, in_place, summing
from pimc_sampler.kernels.noise import LANES, fill_normal
from pimc_sampler.kernels.vector_math import exp, sin_cos


@in_place
def _prepare(rows: np.ndarray, size: int, cayley: int, step: float) -> None:
    half = 0.5 * step
    mobility, rotated = rows[ws.MOBILITY], rows[ws.ROTATED]
    diagonal, upper, lower = rows[ws.DIAGONAL], rows[ws.UPPER], rows[ws.LOWER]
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
    kicked, stiffness = rows[ws.KICKED], rows[ws.STIFFNESS]
    friction, decay, spread = rows[ws.FRICTION], rows[ws.DECAY], rows[ws.SPREAD]
    for i in range(size):
        kicked[i] = stiffness[i] - rotated[i]
        decay[i] = exp(-friction[i] * step)
        spread[i] = math.sqrt((1 - decay[i]) * (1 + decay[i]))


@summing
def _kick_and_move(rows: np.ndarray, size: int, kick: float) -> float:
    """B for a time `kick`, then A, O, A. Returns the kinetic energy that O brought in."""
    modes, velocity, force = rows[ws.MODES], rows[ws.VELOCITY], rows[ws.FORCE]
    mobility, kicked = rows[ws.MOBILITY], rows[ws.KICKED]
    noise, decay, spread = rows[ws.NOISE], rows[ws.DECAY], rows[ws.SPREAD]
    diagonal, upper, lower = rows[ws.DIAGONAL], rows[ws.UPPER], rows[ws.LOWER]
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
def advance(
    rows: np.ndarray, setup: np.ndarray, memo: np.ndarray, table: np.ndarray, lanes: np.ndarray,
    step: float, n_steps: int, stale: bool,
) -> tuple[int, int, float, float, float, float]:  # fmt: skip
    """Take steps, first evaluating the model where it stands if that is `stale`.

    Returns what `trajectories.advance` does. The energy error leaves out the heat from O.
    """
    size, gradients, heat = setup[ws.SIZE], 0, 0.0
    beads, modes = rows[ws.BEADS, :size], rows[ws.MODES, :size]
    noise = rows[ws.NOISE, : -(-size // LANES) * LANES]
    failure = (ws.MODEL_FAILED, 0, 0.0, 0.0, 0.0, 0.0)
    if stale:
        gradients += 1
        if not ws.update_force(rows, setup, memo, table, stale):
            return failure
    if step != memo[ws.PREPARED_FOR]:
        _prepare(rows, size, setup[ws.CAYLEY], step)
        memo[ws.PREPARED_FOR] = step
    (spring, kinetic), old_logp = ws.spring_and_kinetic(rows, size), memo[ws.REST_LOGP]

    for index in range(n_steps):
        fill_normal(lanes, noise)
        # The closing B of one step and the opening B of the next are one kick.
        heat += _kick_and_move(rows, size, step if index else 0.5 * step)
        if not math.isfinite(heat):
            break
        to_beads(setup[ws.TRANSFORM], table, setup[ws.N_BEADS], modes, beads)
        gradients += 1
        if not ws.update_force(rows, setup, memo, table, index == n_steps - 1):
            return failure
    if n_steps:
        ws.kick(rows, size, rows[ws.KICKED], 0.5 * step)

    new_spring, new_kinetic = ws.spring_and_kinetic(rows, size)
    error = (new_spring - spring) + (new_kinetic - kinetic - heat) + (old_logp - memo[ws.REST_LOGP])
    logp = memo[ws.REST_LOGP] - new_spring
    status = ws.FINE if math.isfinite(error) else ws.NOT_FINITE
    return status, gradients, 1.0, error, new_kinetic - logp, logp
