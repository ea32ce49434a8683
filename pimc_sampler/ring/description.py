"""All that defines a ring's measure."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.forces import Forces
from pimc_sampler.graphs.numbers import number
from pimc_sampler.periodic import PeriodicCell, count_shape_numbers
from pimc_sampler.ring.actions import Action
from pimc_sampler.ring.paths import Path
from pimc_sampler.ring.plan import Plan, plan_for
from pimc_sampler.ring.records import record_constant, record_labelled
from pimc_sampler.ring.terms import Term, Variables, require_compatible
from pimc_sampler.springs import Springs
from pimc_sampler.units import KELVIN, UnitSystem


@dataclass(frozen=True, eq=False, repr=False)
class Ring:
    action: Action
    initval: np.ndarray | None
    units: UnitSystem | None
    cell: PeriodicCell | None = None
    # None at constant volume.
    pressure: float | None = None
    barostat: str = "isotropic"
    # Its terms other than the action and the path.
    more_terms: tuple[Term, ...] = ()

    @cached_property
    def plan(self) -> Plan:
        return plan_for(self.springs, self)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.action, self.path, *self.more_terms)

    def require_compatible(self, name: str, *asked: str) -> None:
        """Raise if a term refuses another, or what is `asked` of the ring of that `name`."""
        require_compatible(name, self.terms, (*self.traits, *asked))

    def record(self, name: str) -> None:
        """Put in the current model the constants by which a trace knows it."""
        springs = self.springs
        code = self.path.code or self.action.code
        settings = [springs.n_beads, springs.beta, springs.hbar, self.action.n_levels, code]
        record_labelled(name + _names.SETTINGS_DATA, _names.SETTINGS, settings)
        for term in self.terms:
            term.record(self, name)
        if self.cell is not None:
            record_constant(name + _names.BOX, self.cell.start_volume)
        if self.units is not None:
            units = (self.units.energy, self.units.length, self.units.mass, KELVIN)
            record_labelled(name + _names.UNITS_DATA, *zip(*units, strict=True))

    @property
    def n_shape_numbers(self) -> int:
        """The size of the variable for its cell's shape, which it has only if that is not zero."""
        return count_shape_numbers(self.barostat, len(self.cell.start)) if self.cell else 0

    def action_at(self, log_volume: Any, shape: Any) -> Action:
        """Give the action in the cell of that volume and shape. Each is None if it is constant."""
        if self.cell is None or log_volume is None:
            return self.action
        return self.action.in_cell(self.cell.at(log_volume, shape))

    def action_in(self, variables: Variables) -> Action:
        return self.action_at(variables.get(_names.LOG_VOLUME), variables.get(_names.CELL_SHAPE))

    def cell_in(self, point: dict[str, np.ndarray], name: str) -> PeriodicCell | None:
        """Give the cell of the ring `name` at a `point` of the model, or None if it is fixed."""
        box = (point.get(name + x) for x in (_names.LOG_VOLUME, _names.CELL_SHAPE))
        return self.action_at(*box).path.cell

    def pressure_work(self, log_volume: Any) -> Any:
        """Give βpV, as a number or as a graph."""
        assert self.pressure is not None
        density = self.springs.beta * self.pressure
        if isinstance(log_volume, pt.TensorVariable):
            return pt.exp(log_volume) * number("beta p", density)
        return np.exp(log_volume) * density

    def send_along(self, statistic: float, point: dict[str, np.ndarray], name: str) -> float:
        """See `Forces.send_along`. `name` is the ring's in `point`."""
        if not self.forces.is_external:
            return statistic
        cell = self.cell_in(point, name)
        return self.forces.send_along(statistic, self.path.positions(point[name], cell), cell)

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
        has = {
            "no box": self.cell is None,
            "period": self.path.period is not None,
            "box": self.cell is not None,
            "walls or winding": self.path.bounds is not None or self.path.winds,
            "fixed atoms": self.path.frame is not None,
        }
        own = (trait for trait, holds in has.items() if holds)
        return (*own, *self.forces.traits, *(x for term in self.terms for x in term.traits))

    @property
    def energy_unit(self) -> str | None:
        return self.units.energy.name if self.units else None

    @property
    def first_bead(self) -> np.ndarray:
        return np.broadcast_to(0.0 if self.initval is None else self.initval, self.springs.shape)[0]

    @property
    def closed_start(self) -> np.ndarray:
        """The positions of all atoms, with every bead at the first."""
        return self.path.positions(np.broadcast_to(self.first_bead, self.springs.shape))

    def __repr__(self) -> str:
        return f"Ring(n_beads={self.springs.n_beads}, beta={self.springs.beta:g})"
