"""The tables that the compiled loops work on, and what the loops share.

Their arguments are a few tables with named rows, because each array costs time to pass into numba.
`Chain` owns them.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, in_place, summing
from pimc_sampler._jit.pointers import SUCCESS, call_address
from pimc_sampler._jit.signatures import Booleans, Floats1, Floats2, Floats3, Integers
from pimc_sampler.sampler.transforms import pull_back, to_beads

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
# Metropolis test's uniform number, the factor on that density, three settings of the scheme, and
# whether the modes have yet to follow the beads.
REST_LOGP, PREPARED_FOR, THRESHOLD, STRENGTH, JITTER, SLIDE, CAUTION, BEADS_HAVE_MOVED = range(8)
N_MEMO = 8
# Columns of `log`, which has a row for each draw. The first six are the fields of `Outcome`. In
# warm-up the centroid and its force follow, as they were before the trajectory and after.
STATUS, GRADIENTS, ACCEPTANCE, ENERGY_ERROR, ENERGY, LOGP = range(6)
STEP_SIZE, LOG_REST, MOVE_RATE, MOVE_LABEL = range(6, 10)
N_LOG = 10
# How a draw's trajectories ended, from best to worst.
FINE, DIVERGED, NOT_FINITE = range(3)


@summing
def kick(rows: np.ndarray, size: int, stiffness: np.ndarray, time: float) -> None:
    modes = rows[MODES]
    velocity = rows[VELOCITY]
    force = rows[FORCE]
    mobility = rows[MOBILITY]
    for i in range(size):
        velocity[i] += time * mobility[i] * (force[i] - stiffness[i] * modes[i])


@summing
def spring_and_kinetic(rows: np.ndarray, size: int) -> tuple[float, float]:
    modes = rows[MODES]
    velocity = rows[VELOCITY]
    stiffness = rows[STIFFNESS]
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
    size = setup[SIZE]
    function = setup[GRADIENT_AND_LOGP if with_logp else GRADIENT]
    on_beads = rows[BEAD_FORCE, :size]
    on_modes = rows[FORCE, :size]
    status = call_address(function, rows[BEADS].ctypes.data, on_beads.ctypes.data, setup[INPUTS])
    pull_back(setup[TRANSFORM], table, setup[N_BEADS], on_beads, on_modes)
    strength = memo[STRENGTH]
    for i in range(size if strength != 1 else 0):
        on_modes[i] *= strength
    if with_logp:
        memo[REST_LOGP] = strength * rows[BEAD_FORCE, size]
    return status == SUCCESS


@in_place
def copy_state(source: np.ndarray, first: int, target: np.ndarray, place: int, size: int) -> None:
    """From the rows that begin at `first` to those that begin at `place`."""
    for row in range(N_STATE):
        old = source[first + row]
        new = target[place + row]
        for i in range(size):
            new[i] = old[i]


@entry
def call_on_states(
    setup: Integers,
    table: Floats2,
    states: Floats3,
    log: Floats2,
    wanted: Booleans,
    force: Floats1,
    rest_logp: Floats1,
    function: int,
    inputs: int,
    results: Floats2,
) -> None:
    """Call `function` on the beads of each wanted state. One on which it fails becomes unwanted.

    Before each call, the force on the beads goes in `force`. The unwanted get NaN for results.
    """
    for draw in range(len(states)):
        if wanted[draw]:
            modes = states[draw, FORCE, : force.size]
            to_beads(setup[TRANSFORM], table, setup[N_BEADS], modes, force)
            rest_logp[0] = log[draw, LOG_REST]
            beads = states[draw, BEADS].ctypes.data
            out = results[draw].ctypes.data
            wanted[draw] = call_address(function, beads, out, inputs) == SUCCESS
        for i in range(0 if wanted[draw] else results.shape[1]):
            results[draw, i] = math.nan
