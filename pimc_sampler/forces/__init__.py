"""Where the energies of beads come from."""

from typing import Any

from pimc_sampler.forces.base import Forces
from pimc_sampler.forces.calculators.potential import CalculatorForces
from pimc_sampler.forces.function import FunctionForces
from pimc_sampler.graphs.frozen import FrozenFunction

# The first that accepts a ring's `potential` serves it. Anything else is taken for a function.
FORCES: list[type[Forces]] = [CalculatorForces]


def forces_of(potential: Any, bead_shape: tuple[int, ...]) -> Forces:
    for kind in FORCES:
        if kind.accepts(potential):
            return kind(potential, bead_shape)
    return FunctionForces(FrozenFunction("potential", potential, bead_shape), bead_shape)
