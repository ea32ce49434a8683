"""The named state on which the compiled kernels work. `Chain` owns it.

Arrays are flat views of shape (n_beads, n_coordinates). One of length 1 holds a number that a
kernel changes.
"""

from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import in_place
from pimc_sampler._jit.signatures import Booleans, Floats1, Floats2, Struct, Words
from pimc_sampler.sampler.transforms import Transform

# How a draw's trajectories ended, from best to worst.
FINE, DIVERGED, NOT_FINITE = range(3)


class Position(NamedTuple):
    """A ring's position, with all that has been evaluated there."""

    beads: Floats1
    modes: Floats1
    # The log density without the springs, and its gradient on the modes.
    force: Floats1
    rest_logp: Floats1


class Density(NamedTuple):
    """The functions and numbers that it takes to evaluate a position."""

    transform: Transform
    # Each mode's spring constant in the action.
    stiffness: Floats1
    # The addresses of the model's two C functions, and of their other inputs.
    gradient: int
    gradient_and_logp: int
    inputs: int
    # The factor on the model's log density, which is below 1 for a replica.
    strength: float
    # Room for what those functions write: the gradient on the beads, and then the log density.
    results: Floats1


class Thermostat(NamedTuple):
    friction: Floats1
    # O multiplies the velocity by `decay`, and adds `spread` times the noise.
    decay: Floats1
    spread: Floats1
    # The time that those two are for.
    prepared_for: Floats1
    noise: Floats1
    # The state of the random numbers. See `numerics.noise`.
    lanes: Words
    # Its rows are the beads, modes, velocity, force, decay, spread and noise. LLVM orders a sum by
    # what it knows of the arrays' places, and a seed's draws depend on that sum's last bit.
    block: Floats2


class Dynamics(NamedTuple):
    """The variables and coefficients of the equation in `schemes`."""

    here: Position
    velocity: Floats1
    mobility: Floats1
    density: Density
    thermostat: Thermostat


class DrawSettings(NamedTuple):
    """The step size, and the numbers of steps and of trajectories, in one draw."""

    step_size: float
    n_steps: int
    n_trajectories: int


class LogEntry(Struct):
    """The statistics of one draw."""

    status: int
    gradients: int
    # The mean over its trajectories, and the last one's error.
    acceptance: float
    energy_error: float
    energy: float
    logp: float
    step_size: float
    rest_logp: float
    # The acceptance of its compiled move, and the region that this has reached.
    move_rate: float
    move_label: int


class Draws(NamedTuple):
    """Some draws, with a row for each. They last until the chain's next ones."""

    beads: Floats2
    modes: Floats2
    force: Floats2
    log: Annotated[np.ndarray, LogEntry, 1]

    def first(self, count: int) -> "Draws":
        return Draws(*(rows[:count] for rows in self))


class Measured(NamedTuple):
    """Rings at which something is measured, with a row of the auxiliary outputs for each."""

    draws: Draws
    # The other rows hold nothing.
    is_known: Booleans
    outputs: Floats2


@in_place
def copy_values(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(target.size):
        target[i] = source[i]


@in_place
def copy_position(source: Position, target: Position) -> None:
    copy_values(source.beads, target.beads)
    copy_values(source.modes, target.modes)
    copy_values(source.force, target.force)
    target.rest_logp[0] = source.rest_logp[0]


@in_place
def store_position(source: Position, draws: Draws, draw: int) -> None:
    copy_values(source.beads, draws.beads[draw])
    copy_values(source.modes, draws.modes[draw])
    copy_values(source.force, draws.force[draw])
    draws.log[draw].rest_logp = source.rest_logp[0]


@in_place
def load_position(draws: Draws, draw: int, target: Position) -> None:
    copy_values(draws.beads[draw], target.beads)
    copy_values(draws.modes[draw], target.modes)
    copy_values(draws.force[draw], target.force)
    target.rest_logp[0] = draws.log[draw].rest_logp
