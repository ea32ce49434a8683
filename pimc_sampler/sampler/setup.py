"""What the parts of a step may know of it, while they are being made."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pymc as pm

from pimc_sampler.ring.centroid import CentroidTerm
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.plan import Plan, plan_for
from pimc_sampler.ring.surveys import Surveyor
from pimc_sampler.ring.variables import centroid_terms, rings_in
from pimc_sampler.sampler.harmonic import MOST_FORCE_CONSTANTS, HarmonicReference
from pimc_sampler.sampler.internal_modes import InternalModes
from pimc_sampler.sampler.normal_modes import Lattice, lattice_of
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.target import ModelTarget
from pimc_sampler.sampler.warmup import Fixed, Warmup
from pimc_sampler.springs import Springs

_Kind = TypeVar("_Kind")
# By Lindemann's rule, a solid melts before its atoms stray by this share of their spacing.
_LINDEMANN = 0.15


@dataclass
class Setup:
    model: pm.Model
    q: Any
    # None for a ring written by hand.
    ring: Ring | None
    target: ModelTarget
    # The step's checked arguments.
    options: dict[str, Any]
    # The moves and recorders made so far.
    parts: list[Any] = field(default_factory=list)

    def find(self, kind: type[_Kind]) -> _Kind | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    @property
    def springs(self) -> Springs:
        return self.target.springs

    @property
    def periods(self) -> np.ndarray:
        """The period of each coordinate, which is infinite where it has none."""
        return self.ring.path.periods if self.ring else np.full(self.springs.mass.size, np.inf)

    @cached_property
    def plan(self) -> Plan:
        """The plan is the ring's, but saves calls for another ring's calculator too."""
        plan = self.ring.plan if self.ring else plan_for(self.springs)
        return plan._replace(saves_calls=any(x.plan.saves_calls for x in rings_in(self.model)))

    @property
    def has_calculator(self) -> bool:
        return self.ring is not None and self.ring.forces.is_external

    @cached_property
    def is_smooth(self) -> bool:
        with self.model:
            return self.ring is None or self.ring.forces.is_smooth()

    @cached_property
    def surveyor(self) -> Surveyor:
        assert self.ring is not None
        return Surveyor(self.ring, self.model, [x for x in self.centroid_terms if x.moves_wells])

    @cached_property
    def centroid_terms(self) -> list[CentroidTerm]:
        return centroid_terms(self.model, self.q) if self.ring else []

    @cached_property
    def outputs(self) -> AuxiliaryOutputs:
        return AuxiliaryOutputs(self.model, self.q, self.target)

    @cached_property
    def _lattice(self) -> Lattice | None:
        """The cells with which force constants repeat. None if the system can have none."""
        ring = self.ring
        mass = self.springs.mass
        lattice = Lattice.single_cell(mass.size)
        if ring and ring.path.parity:  # identical particles trade places
            return None
        if ring and ring.cell and self.plan.has_many_atoms:
            lattice = lattice_of(ring.first_bead, mass[:, 0], ring.cell.start)
        return lattice if mass.size * lattice.cell_size <= MOST_FORCE_CONSTANTS else None

    @property
    def _reach(self) -> np.ndarray:
        """The largest spread of each coordinate that still has a fixed place."""
        spacing = self.periods
        if self.ring and (cell := self.ring.cell):
            volume = cell.start_volume / self.ring.path.point_shape[0]
            spacing = np.minimum(spacing, volume ** (1 / len(cell.start)))
        return _LINDEMANN * spacing

    def new_warmup(self) -> Warmup:
        # In a bias, mean forces are independent after one trajectory, so a draw has no second one.
        is_biased = self.options.get("is_biased", False)
        warmup = Warmup(
            self.springs,
            Fixed(*(self.options[name] for name in Fixed._fields)),
            period=self.ring.path.period if self.ring else None,
            plan=self.plan._replace(saves_calls=self.plan.saves_calls or is_biased),
            signed=self.ring is not None and self.ring.action.is_signed,
        )
        warmup.geometry.travels = is_biased
        if self.centroid_terms and self.springs.n_beads > 1:
            warmup.geometry.internal = InternalModes(self.springs)
        elif not is_biased and self._lattice:
            warmup.geometry.reference = HarmonicReference(self.springs, self._lattice, self._reach)
        return warmup
