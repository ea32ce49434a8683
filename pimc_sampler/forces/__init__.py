"""Where the energies of beads come from."""

from typing import Any

from pimc_sampler.forces.base import Forces
from pimc_sampler.forces.calculators.potential import CalculatorForces
from pimc_sampler.forces.function import FunctionForces

# The first that accepts a ring's `potential` serves it. Anything else is taken for a function.
FORCES: list[type[Forces]] = [CalculatorForces]


def forces_of(potential: Any, bead_shape: tuple[int, ...]) -> Forces:
    kind = next((kind for kind in FORCES if kind.accepts(potential)), FunctionForces)
    return kind(potential, bead_shape)
