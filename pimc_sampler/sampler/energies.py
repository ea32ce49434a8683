"""The forces and energies of a position, which all kernels share."""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry_in_place, in_place, summing
from pimc_sampler._jit.pointers import SUCCESS, call_address
from pimc_sampler._jit.signatures import Floats1
from pimc_sampler.sampler.state import Density, Position, copy_values
from pimc_sampler.sampler.transforms import pull_back, to_beads

# What of a position is out of date: nothing, the force, or the modes too.
NOTHING, FORCE, MODES = range(3)


@summing
def spring_and_kinetic(
    modes: np.ndarray, stiffness: np.ndarray, velocity: np.ndarray
) -> tuple[float, float]:
    spring = 0.0
    kinetic = 0.0
    for i in range(modes.size):
        spring += stiffness[i] * modes[i] * modes[i]
        kinetic += velocity[i] * velocity[i]
    return 0.5 * spring, 0.5 * kinetic


@in_place
def spring_action(modes: np.ndarray, stiffness: np.ndarray) -> float:
    """Sum the springs' action by the chain's own loop, since another would round differently."""
    return spring_and_kinetic(modes, stiffness, modes)[0]


@summing
def kick(
    here: Position, velocity: np.ndarray, mobility: np.ndarray, stiffness: np.ndarray, time: float
) -> None:
    """B, by the model's force and springs of that `stiffness`."""
    for i in range(velocity.size):
        velocity[i] += time * mobility[i] * (here.force[i] - stiffness[i] * here.modes[i])


@in_place
def _update_force(here: Position, density: Density, with_logp: bool) -> bool:
    size = here.beads.size
    function = density.gradient_and_logp if with_logp else density.gradient
    results = density.results
    status = call_address(function, here.beads.ctypes.data, results.ctypes.data, density.inputs)
    pull_back(density.transform, results[:size], here.force)
    if density.strength != 1:
        for i in range(size):
            here.force[i] *= density.strength
    if with_logp:
        here.rest_logp[0] = density.strength * results[size]
    return status == SUCCESS


@in_place
def follow_modes(here: Position, density: Density, with_logp: bool) -> bool:
    """Bring the beads and the force up to date. Returns whether the model ran."""
    to_beads(density.transform, here.modes, here.beads)
    return _update_force(here, density, with_logp)


@entry_in_place
def evaluate(
    here: Position, density: Density, velocity: Floats1, stale: int
) -> tuple[bool, float, float]:
    """Whether the model ran, the springs' action, and the kinetic energy."""
    if stale == MODES:
        scratch = density.results[: here.beads.size]
        copy_values(here.beads, scratch)
        pull_back(density.transform, scratch, here.modes)
    if stale != NOTHING and not _update_force(here, density, np.bool_(True)):
        return False, math.nan, math.nan
    spring, kinetic = spring_and_kinetic(here.modes, density.stiffness, velocity)
    return True, spring, kinetic
