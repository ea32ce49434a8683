"""How the loop over draws talks to a compiled move: through a C function and a slate.

Before each draw the loop writes uniform numbers on the slate, and calls the function with the
addresses of the modes, of room for new ones, and of the move's own data. Unless the answer is IDLE,
it makes the Metropolis test, writes the result, and in warm-up calls again with no modes.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import in_place
from pimc_sampler._jit.pointers import call_address
from pimc_sampler._jit.signatures import Struct
from pimc_sampler.numerics.noise import LANES, fill_uniform
from pimc_sampler.sampler.energies import follow_modes, spring_action
from pimc_sampler.sampler.state import Dynamics, LogEntry, Position, copy_position, copy_values

IDLE, REFUSED, PROPOSED = range(3)
_N_UNIFORMS = 3


class Slate(Struct):
    uniforms: Annotated[np.ndarray, float, _N_UNIFORMS]
    # The move writes the logarithms of its Jacobian, and of its odds of going back over forth.
    log_jacobian: float
    log_odds: float
    # The loop writes the change in log density, and whether that was accepted.
    change: float
    is_accepted: bool
    # The move may name the region that it has reached, and stop the loop after this draw.
    label: int
    wants_pause: bool


class CompiledMove(NamedTuple):
    slate: Annotated[np.ndarray, Slate, 1]
    # Addresses. The function's is 0 if there is no move.
    function: int
    data: int


NO_MOVE = CompiledMove(Slate.table(), 0, 0)


@in_place
def attempt_move(
    move: CompiledMove, chain: Dynamics, before: Position, is_tuning: bool, entry: LogEntry
) -> bool:
    """Try a compiled move, and return whether the model ran. `before` is room for a rejection."""
    here, _, _, density, thermostat = chain
    slate = move.slate[0]
    noise = thermostat.noise
    fill_uniform(thermostat.lanes, noise[:LANES])
    copy_values(noise, slate.uniforms)
    uniform = noise[_N_UNIFORMS]
    slate.wants_pause = False
    answer = call_address(move.function, here.modes.ctypes.data, noise.ctypes.data, move.data)
    if answer == IDLE:
        return True
    slate.change = -math.inf
    slate.is_accepted = False
    entry.move_rate = 0.0

    if answer == PROPOSED:
        copy_position(here, before)
        copy_values(noise, here.modes)
        entry.gradients += 1
        if not follow_modes(here, density, np.bool_(True)):
            return False
        old_spring = spring_action(before.modes, density.stiffness)
        stretch = spring_action(here.modes, density.stiffness) - old_spring
        change = (here.rest_logp[0] - before.rest_logp[0]) - stretch
        # The centroid's force is the sum of all, so it shows any that is not finite.
        for c in range(here.modes.size // density.transform.n_beads):
            change += 0.0 * here.force[c]
        if math.isfinite(change):
            slate.change = change
            entry.move_rate = math.exp(min(change + slate.log_jacobian + slate.log_odds, 0.0))
        slate.is_accepted = uniform <= entry.move_rate
        if not slate.is_accepted:
            copy_position(before, here)
    if is_tuning:
        call_address(move.function, 0, 0, move.data)
    return True
