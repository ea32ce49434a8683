"""The compiled loop: BAOAB for the equation in `schemes`, with an optional Metropolis test.

A step costs one gradient, two transforms and one normal per coordinate. The arguments are a few
tables with named rows, because each array costs time to pass into numba. `Chain` owns them.
"""

import math

import numpy as np

from pimc_sampler.dynamics.transforms import pull_back, to_beads
from pimc_sampler.numerics.jit import entry, in_place, summing
from pimc_sampler.numerics.noise import LANES, fill_normal, fill_uniform
from pimc_sampler.numerics.pointers import SUCCESS, call_model
from pimc_sampler.numerics.vector_math import exp, sin_cos

# Rows of `rows`: the state, its copy at the start of a trajectory, the scheme, the coefficients
# for the present step size, and scratch.
BEADS, MODES, VELOCITY, FORCE = range(4)
N_STATE = 4
MOBILITY, FRICTION, STIFFNESS, ROTATED = range(8, 12)
_KICKED, _DIAGONAL, _UPPER, _LOWER, _DECAY, _SPREAD, _NOISE, _BEAD_FORCE = range(12, 20)
N_ROWS = 20
# Entries of `setup`.
N_BEADS, SIZE, TRANSFORM, CAYLEY, GRADIENT, GRADIENT_AND_LOGP, INPUTS = range(7)
N_SETUP = 7
# Entries of `memo`: the log density without springs, and the step that the coefficients are for.
REST_LOGP, PREPARED_STEP = range(2)
# How a call ended.
FINE, DIVERGED, MODEL_FAILED = range(3)

_DIVERGENT_ERROR = 1000.0


@in_place
def _prepare(rows: np.ndarray, size: int, cayley: int, step: float) -> None:
    half = 0.5 * step
    mobility, rotated = rows[MOBILITY], rows[ROTATED]
    diagonal, upper, lower = rows[_DIAGONAL], rows[_UPPER], rows[_LOWER]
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
    kicked, stiffness = rows[_KICKED], rows[STIFFNESS]
    friction, decay, spread = rows[FRICTION], rows[_DECAY], rows[_SPREAD]
    for i in range(size):
        kicked[i] = stiffness[i] - rotated[i]
        decay[i] = exp(-friction[i] * step)
        spread[i] = math.sqrt((1 - decay[i]) * (1 + decay[i]))


@summing
def _kick_and_move(rows: np.ndarray, size: int, kick: float) -> float:
    """B for a time `kick`, then A, O, A. Returns the kinetic energy that O brought in."""
    modes, velocity, force, noise = rows[MODES], rows[VELOCITY], rows[FORCE], rows[_NOISE]
    mobility, kicked, decay, spread = rows[MOBILITY], rows[_KICKED], rows[_DECAY], rows[_SPREAD]
    diagonal, upper, lower = rows[_DIAGONAL], rows[_UPPER], rows[_LOWER]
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


@summing
def _kick(rows: np.ndarray, size: int, kick: float) -> None:
    modes, velocity, force = rows[MODES], rows[VELOCITY], rows[FORCE]
    mobility, kicked = rows[MOBILITY], rows[_KICKED]
    for i in range(size):
        velocity[i] += kick * mobility[i] * (force[i] - kicked[i] * modes[i])


@summing
def _spring_and_kinetic(rows: np.ndarray, size: int) -> tuple[float, float]:
    modes, velocity, stiffness = rows[MODES], rows[VELOCITY], rows[STIFFNESS]
    spring = kinetic = 0.0
    for i in range(size):
        spring += stiffness[i] * modes[i] * modes[i]
        kinetic += velocity[i] * velocity[i]
    return 0.5 * spring, 0.5 * kinetic


@in_place
def _copy_state(rows: np.ndarray, size: int, source: int, target: int) -> None:
    for row in range(N_STATE):
        old, new = rows[source + row], rows[target + row]
        for i in range(size):
            new[i] = old[i]


@in_place
def _update_force(rows: np.ndarray, setup: np.ndarray, table: np.ndarray, function: int) -> bool:
    """With GRADIENT_AND_LOGP, the log density is left just past the end of the beads' force."""
    on_beads, on_modes = rows[_BEAD_FORCE, : setup[SIZE]], rows[FORCE, : setup[SIZE]]
    status = call_model(function, rows[BEADS].ctypes.data, on_beads.ctypes.data, setup[INPUTS])
    pull_back(setup[TRANSFORM], table, setup[N_BEADS], on_beads, on_modes)
    return status == SUCCESS


@entry
def advance(
    rows: np.ndarray,
    setup: np.ndarray,
    memo: np.ndarray,
    table: np.ndarray,
    lanes: np.ndarray,
    step_size: float,
    jitter: float,
    n_steps: int,
    n_trajectories: int,
    metropolis: bool,
    stale: bool,
) -> tuple[int, int, float, float, float, float]:
    """Run trajectories, first evaluating the model where it stands if that is `stale`.

    Returns the status, the number of gradients, the mean acceptance probability, the last
    energy error, the energy and the log density.
    """
    size, status, gradients, acceptance, error = setup[SIZE], FINE, 0, 0.0, 0.0
    now, saved = np.int64(0), np.int64(N_STATE)
    beads, modes, velocity = rows[BEADS, :size], rows[MODES, :size], rows[VELOCITY, :size]
    noise = rows[_NOISE, : -(-size // LANES) * LANES]
    failure = (MODEL_FAILED, 0, 0.0, 0.0, 0.0, 0.0)
    if stale:
        gradients += 1
        if not _update_force(rows, setup, table, setup[GRADIENT_AND_LOGP]):
            return failure
        memo[REST_LOGP] = rows[_BEAD_FORCE, size]
    spring, kinetic = _spring_and_kinetic(rows, size)

    step = step_size
    for trajectory in range(n_trajectories):
        threshold, old_logp = 0.0, memo[REST_LOGP]
        if metropolis:
            fill_uniform(lanes, noise[:LANES])
            threshold = noise[0]
            if trajectory == 0:  # once a draw, since new coefficients cost a third of a step
                step *= 1 + jitter * (2 * noise[1] - 1)
            _copy_state(rows, size, now, saved)
        if step != memo[PREPARED_STEP]:
            _prepare(rows, size, setup[CAYLEY], step)
            memo[PREPARED_STEP] = step

        heat = 0.0
        for index in range(n_steps):
            fill_normal(lanes, noise)
            # The closing B of one step and the opening B of the next are one kick.
            heat += _kick_and_move(rows, size, step if index else 0.5 * step)
            if not math.isfinite(heat):
                break
            to_beads(setup[TRANSFORM], table, setup[N_BEADS], modes, beads)
            gradients += 1
            function = setup[GRADIENT if index < n_steps - 1 else GRADIENT_AND_LOGP]
            if not _update_force(rows, setup, table, function):
                return failure
        _kick(rows, size, 0.5 * step)
        memo[REST_LOGP] = rows[_BEAD_FORCE, size]

        new_spring, new_kinetic = _spring_and_kinetic(rows, size)
        error = (
            (new_spring - spring) + (new_kinetic - kinetic - heat) + (old_logp - memo[REST_LOGP])
        )
        if not math.isfinite(error):
            error = math.inf
        if error == math.inf or (metropolis and error > _DIVERGENT_ERROR):
            status = DIVERGED
        probability = math.exp(-error) if metropolis and error > 0 else 1.0
        acceptance += probability / n_trajectories
        if threshold <= probability:
            spring, kinetic = new_spring, new_kinetic
        else:
            _copy_state(rows, size, saved, now)
            memo[REST_LOGP] = old_logp
            for i in range(size):
                velocity[i] = -velocity[i]

    logp = memo[REST_LOGP] - spring
    return status, gradients, acceptance, error, kinetic - logp, logp
