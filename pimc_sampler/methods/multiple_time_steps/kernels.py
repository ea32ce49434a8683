"""The compiled pieces of a step. Arrays are flat."""

from pimc_sampler._jit.decorators import entry
from pimc_sampler._jit.signatures import Floats1, Floats2
from pimc_sampler.sampler import transforms
from pimc_sampler.sampler.metropolis import FASTEST


@entry
def kick_and_turn(
    modes: Floats1, velocity: Floats1, force: Floats1, kick: float, motion: Floats2
) -> bool:
    """Kick, and follow the free ring's own motion. Tell whether all velocities were thermal."""
    # The rows of `motion` are the mobility, and the diagonal and corners of that motion's matrix.
    mobility = motion[0]
    diagonal = motion[1]
    upper = motion[2]
    lower = motion[3]
    thermal = 0
    for i in range(modes.size):
        y = modes[i]
        u = velocity[i] + kick * mobility[i] * force[i]
        modes[i] = diagonal[i] * y + upper[i] * u
        velocity[i] = lower[i] * y + diagonal[i] * u
        thermal += (abs(u) <= FASTEST) & (abs(velocity[i]) <= FASTEST)
    return thermal == modes.size


@entry
def to_beads(transform: transforms.Transform, modes: Floats1, beads: Floats1) -> None:
    transforms.to_beads(transform, modes, beads)


@entry
def pull_back(transform: transforms.Transform, beads: Floats1, modes: Floats1) -> None:
    transforms.pull_back(transform, beads, modes)
