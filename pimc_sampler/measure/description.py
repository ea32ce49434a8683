"""All that defines a ring's measure."""

from dataclasses import dataclass

import numpy as np

from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.ring.springs import Springs
from pimc_sampler.ring.units import UnitSystem


@dataclass(frozen=True, eq=False, repr=False)
class Ring:
    springs: Springs
    potential: BeadFunction
    action: str
    period: np.ndarray | None
    initval: np.ndarray | None
    units: UnitSystem | None
    # 0 for a scalar potential, as distinct from a 1 x 1 matrix.
    n_levels: int = 0
    marginalize: bool = True

    def __repr__(self) -> str:
        return f"Ring(n_beads={self.springs.n_beads}, beta={self.springs.beta:g})"
