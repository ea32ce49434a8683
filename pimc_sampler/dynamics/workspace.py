"""The tables that the compiled loops work on, and what the loops share.

Their arguments are a few tables with named rows, because each array costs time to pass into numba.
`Chain` owns them.
"""

import numpy as np

from pimc_sampler.dynamics.transforms import pull_back, to_beads
from pimc_sampler.kernels.jit import entry, in_place, summing
from pimc_sampler.kernels.pointers import SUCCESS, call_model

# Rows of `rows`: the state, its copy at the start of a trajectory, the scheme, the coefficients
# for the present step size, and scratch.
BEADS, MODES, VELOCITY, FORCE = range(4)
N_STATE = 4
MOBILITY, FRICTION, STIFFNESS, ROTATED = range(8, 12)
KICKED, DIAGONAL, UPPER, LOWER, DECAY, SPREAD, NOISE, BEAD_FORCE = range(12, 20)
N_ROWS = 20
# Entries of `setup`.
N_BEADS, SIZE, TRANSFORM, CAYLEY, GRADIENT, GRADIENT_AND_LOGP, INPUTS = range(7)
N_SETUP = 7
# Entries of `memo`: the log density without springs, the time that the coefficients are for, the
# Metropolis test's uniform number, and the factor on that density.
REST_LOGP, PREPARED_FOR, THRESHOLD, STRENGTH = range(4)
N_MEMO = 4
# How a call ended, from best to worst.
FINE, DIVERGED, NOT_FINITE, MODEL_FAILED = range(4)


@summing
def kick(rows: np.ndarray, size: int, stiffness: np.ndarray, time: float) -> None:
    modes, velocity, force, mobility = rows[MODES], rows[VELOCITY], rows[FORCE], rows[MOBILITY]
    for i in range(size):
        velocity[i] += time * mobility[i] * (force[i] - stiffness[i] * modes[i])


@summing
def spring_and_kinetic(rows: np.ndarray, size: int) -> tuple[float, float]:
    modes, velocity, stiffness = rows[MODES], rows[VELOCITY], rows[STIFFNESS]
    spring = kinetic = 0.0
    for i in range(size):
        spring += stiffness[i] * modes[i] * modes[i]
        kinetic += velocity[i] * velocity[i]
    return 0.5 * spring, 0.5 * kinetic


@in_place
def update_force(
    rows: np.ndarray, setup: np.ndarray, memo: np.ndarray, table: np.ndarray, with_logp: bool
) -> bool:
    """Returns whether the model ran. It leaves its log density just past the beads' force."""
    size, function = setup[SIZE], setup[GRADIENT_AND_LOGP if with_logp else GRADIENT]
    on_beads, on_modes = rows[BEAD_FORCE, :size], rows[FORCE, :size]
    status = call_model(function, rows[BEADS].ctypes.data, on_beads.ctypes.data, setup[INPUTS])
    pull_back(setup[TRANSFORM], table, setup[N_BEADS], on_beads, on_modes)
    strength = memo[STRENGTH]
    for i in range(size if strength != 1 else 0):
        on_modes[i] *= strength
    if with_logp:
        memo[REST_LOGP] = strength * rows[BEAD_FORCE, size]
    return status == SUCCESS


@entry
def call_with_force(
    rows: np.ndarray, setup: np.ndarray, memo: np.ndarray, table: np.ndarray, force: np.ndarray,
    function: int, inputs: int, results: np.ndarray,
) -> bool:  # fmt: skip
    """Put the force on the beads in `force`, unless that is empty. Then call any `function`."""
    if force.size:
        to_beads(setup[TRANSFORM], table, setup[N_BEADS], rows[FORCE, : force.size], force)
    beads = rows[BEADS].ctypes.data
    return not function or call_model(function, beads, results.ctypes.data, inputs) == SUCCESS
