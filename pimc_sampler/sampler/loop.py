"""The exact chain's loop over draws: a move, trajectories, and in warm-up the step size's rule."""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, in_place
from pimc_sampler._jit.pointers import call_address
from pimc_sampler._jit.signatures import Floats1, Floats2, Floats3, Integers, Words
from pimc_sampler.numerics.noise import LANES, fill_uniform
from pimc_sampler.sampler import slate as sl
from pimc_sampler.sampler import step_size as rule
from pimc_sampler.sampler import trajectories
from pimc_sampler.sampler import workspace as ws
from pimc_sampler.sampler.transforms import pull_back, to_beads


@in_place
def _attempt(
    rows: np.ndarray,
    setup: np.ndarray,
    memo: np.ndarray,
    table: np.ndarray,
    slate: np.ndarray,
    answer: int,
    uniform: float,
    row: np.ndarray,
) -> bool:
    """Judge the modes that a move has left in the noise's place. Returns whether the model ran."""
    size = setup[ws.SIZE]
    now = np.int64(0)
    saved = np.int64(ws.N_STATE)
    slate[sl.CHANGE] = -math.inf
    slate[sl.ACCEPTED] = 0.0
    row[ws.MOVE_RATE] = 0.0
    if answer == sl.REFUSED:
        return True
    modes = rows[ws.MODES, :size]
    old_logp = memo[ws.REST_LOGP]
    spring = ws.spring_and_kinetic(rows, size)[0]
    ws.copy_state(rows, now, rows, saved, size)
    for i in range(size):
        modes[i] = rows[ws.NOISE, i]
    to_beads(setup[ws.TRANSFORM], table, setup[ws.N_BEADS], modes, rows[ws.BEADS, :size])
    row[ws.GRADIENTS] += 1
    if not ws.update_force(rows, setup, memo, table, np.bool_(True)):
        return False
    change = (memo[ws.REST_LOGP] - old_logp) - (ws.spring_and_kinetic(rows, size)[0] - spring)
    # The centroid's force is the sum of all, so it shows any that is not finite.
    for c in range(size // setup[ws.N_BEADS]):
        change += 0.0 * rows[ws.FORCE, c]
    if math.isfinite(change):
        log_ratio = change + slate[sl.LOG_JACOBIAN] + slate[sl.LOG_ODDS]
        slate[sl.CHANGE] = change
        row[ws.MOVE_RATE] = math.exp(min(log_ratio, 0.0))
    if uniform <= row[ws.MOVE_RATE]:
        slate[sl.ACCEPTED] = 1.0
    else:
        ws.copy_state(rows, saved, rows, now, size)
        memo[ws.REST_LOGP] = old_logp
    return True


@in_place
def _note_centroid(rows: np.ndarray, width: int, row: np.ndarray, place: int) -> None:
    for c in range(width):
        row[place + c] = rows[ws.MODES, c]
        row[place + width + c] = rows[ws.FORCE, c]


@entry
def make_draws(
    rows: Floats2,
    setup: Integers,
    memo: Floats1,
    table: Floats2,
    lanes: Words,
    states: Floats3,
    log: Floats2,
    step_size: float,
    n_steps: int,
    n_trajectories: int,
    stale: bool,
    tuner: Floats1,
    slate: Floats1,
    move: int,
    move_data: int,
) -> int:
    """Make a draw for each row of `log`, first evaluating the model if that is `stale`.

    Unless there is only one, the state after each goes in `states`. A `tuner` that is not empty
    makes each draw's plan, and learns from it. See `kernels.slate` for the `move`.

    Returns the number made, which the move may cut short. That is 0 if the model failed.
    """
    size = setup[ws.SIZE]
    now = np.int64(0)
    noise = rows[ws.NOISE]
    width = size // setup[ws.N_BEADS]
    if memo[ws.BEADS_HAVE_MOVED]:
        memo[ws.BEADS_HAVE_MOVED] = 0.0
        for i in range(size):
            noise[i] = rows[ws.BEADS, i]
        pull_back(
            setup[ws.TRANSFORM], table, setup[ws.N_BEADS], noise[:size], rows[ws.MODES, :size]
        )
    if stale and not ws.update_force(rows, setup, memo, table, stale):
        return 0
    for draw in range(len(log)):
        row = log[draw]
        is_trial = False
        row[ws.GRADIENTS] = stale and not draw
        row[ws.MOVE_RATE] = math.nan
        row[ws.MOVE_LABEL] = 0
        if move:
            fill_uniform(lanes, noise[:LANES])
            for i in range(3):
                slate[sl.UNIFORMS + i] = noise[i]
            uniform = noise[3]
            slate[sl.PAUSE] = 0.0
            answer = call_address(move, rows[ws.MODES].ctypes.data, noise.ctypes.data, move_data)
            if answer != sl.IDLE:
                if not _attempt(rows, setup, memo, table, slate, answer, uniform, row):
                    return 0
                if tuner.size:
                    call_address(move, now, now, move_data)
            row[ws.MOVE_LABEL] = slate[sl.LABEL]
        if tuner.size:
            step_size, n_steps, is_trial = rule.next_plan(tuner)
            _note_centroid(rows, width, row, np.int64(ws.N_LOG))
        if not trajectories.advance(
            rows, setup, memo, table, lanes, step_size, n_steps, n_trajectories, row
        ):
            return 0
        if tuner.size:
            _note_centroid(rows, width, row, ws.N_LOG + 2 * width)
            rule.observe(tuner, n_steps, is_trial, row[ws.ACCEPTANCE], row[ws.ENERGY_ERROR])
        if len(log) > 1:
            ws.copy_state(rows, now, states[draw], now, size)
        if move and slate[sl.PAUSE]:
            return draw + 1
    return len(log)
