"""How an estimator was made, for whatever must make it again on other beads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import pytensor.tensor as pt

from pimc_sampler.ops.bead_functions import BeadGraph


@dataclass(frozen=True)
class Recipe:
    # The name of the ring.
    ring: str
    kind: Literal["operator", "correlation", "kinetic", "potential", "total", "heat"]
    # (action, beads, levels) -> the estimator
    build: Callable[[Any, pt.TensorVariable, Any], pt.TensorVariable]
    shape: tuple[int, ...] = ()
    # For the mean of a function of one bead: that function.
    operator: BeadGraph | None = None
    # For a kinetic energy: the factor on that of each coordinate.
    weights: Any = 1.0
