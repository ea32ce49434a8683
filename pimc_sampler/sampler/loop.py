"""The exact chain's loop over draws: a move, trajectories, and in warm-up the step size's rule."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import entry_in_place, in_place
from pimc_sampler._jit.signatures import Floats3
from pimc_sampler.sampler.compiled_moves import CompiledMove, attempt_move
from pimc_sampler.sampler.metropolis import MetropolisTest, run_trajectories
from pimc_sampler.sampler.state import Draws, DrawSettings, Dynamics, copy_values, store_position
from pimc_sampler.sampler.step_size import Rule, next_plan, observe


class Tuner(NamedTuple):
    """Warm-up's part in the loop. After warm-up it has no `rule`."""

    rule: Annotated[np.ndarray, Rule, 1]
    # For each draw of the present window: the centroid and its force before the trajectory, and
    # those two after it. The draws are on the second axis.
    window: Floats3


NO_TUNER = Tuner(Rule.table(0), np.zeros((0, 0, 0)))


@entry_in_place
def make_draws(
    chain: Dynamics,
    test: MetropolisTest,
    plan: DrawSettings,
    move: CompiledMove,
    tuner: Tuner,
    draws: Draws,
) -> int:
    """Make a draw for each entry of the log. If there are several, store their positions too."""
    # The result is the number made, which the move may cut short. It is 0 if the model failed.
    is_tuning = len(tuner.rule) > 0
    for draw in range(len(draws.log)):
        entry = draws.log[draw]
        entry.move_rate = math.nan
        if move.function and not attempt_move(move, chain, test.before, is_tuning, entry):
            return 0
        entry.move_label = move.slate[0].label
        if is_tuning:
            plan = next_plan(tuner.rule[0])
            _note_centroid(chain.here.modes, chain.here.force, tuner, np.int64(0))
        if not run_trajectories(chain, test, plan, entry):
            return 0
        if is_tuning:
            _note_centroid(chain.here.modes, chain.here.force, tuner, np.int64(2))
            observe(tuner.rule[0], plan, entry)
        if len(draws.log) > 1:
            store_position(chain.here, draws, draw)
        if move.slate[0].wants_pause:
            return draw + 1
    return len(draws.log)


@in_place
def _note_centroid(modes: np.ndarray, force: np.ndarray, tuner: Tuner, row: int) -> None:
    draw = tuner.rule[0].n_draws - tuner.rule[0].window_start
    copy_values(modes, tuner.window[row, draw])
    copy_values(force, tuner.window[row + 1, draw])
