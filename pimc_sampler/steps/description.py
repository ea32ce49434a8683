"""What a step method tells the rest of the package about itself."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from pimc_sampler.springs import Springs


@dataclass(frozen=True)
class StepDescription:
    # The checked arguments, by which a checkpoint knows its step.
    options: dict[str, Any]
    model: pm.Model | None = None
    # Those of the ring whose beads the step moves.
    springs: Springs | None = None
    # Whether each force is a calculation that should not be repeated.
    costly: bool = False


def describe(method: Any) -> StepDescription:
    """Our steps describe themselves. PyMC's are known by two of their settings."""
    if isinstance(own := getattr(method, "description", None), StepDescription):
        return own
    options = ("target_accept", "max_treedepth")
    return StepDescription({key: getattr(method, key, None) for key in options})
