"""All that defines a ring's measure."""

from dataclasses import dataclass

import numpy as np

from pimc_sampler.actions import Action
from pimc_sampler.forces import Forces
from pimc_sampler.paths import Path
from pimc_sampler.ring.springs import Springs
from pimc_sampler.ring.units import UnitSystem


@dataclass(frozen=True, eq=False, repr=False)
class Ring:
    action: Action
    initval: np.ndarray | None
    units: UnitSystem | None

    @property
    def path(self) -> Path:
        return self.action.path

    @property
    def forces(self) -> Forces:
        return self.action.forces

    @property
    def springs(self) -> Springs:
        return self.path.springs

    @property
    def traits(self) -> tuple[str, ...]:
        return (*self.path.traits, *self.action.traits, *self.forces.traits)

    @property
    def first_bead(self) -> np.ndarray:
        return np.broadcast_to(0.0 if self.initval is None else self.initval, self.springs.shape)[0]

    def __repr__(self) -> str:
        return f"Ring(n_beads={self.springs.n_beads}, beta={self.springs.beta:g})"
