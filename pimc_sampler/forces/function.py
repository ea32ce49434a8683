"""A potential written in PyTensor."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler.forces.base import CUTOFF, Forces
from pimc_sampler.forces.own_terms import has_box_built_in, jumps_nearby
from pimc_sampler.graphs.bead_functions import BeadGraph, grad
from pimc_sampler.graphs.continuity import is_continuous, may_be_steep
from pimc_sampler.graphs.point_functions import PointFunction, is_random
from pimc_sampler.graphs.tracing import Tracing, is_same_cell
from pimc_sampler.periodic import PeriodicCell


@dataclass(frozen=True, eq=False)
class FunctionForces(Forces):
    """`potential` maps one symbolic bead to its energy, or to its matrix of levels."""

    # That whose data the function reads, if it is not the current one.
    home: pm.Model | None = None

    def bound_to(self, model: pm.Model) -> "FunctionForces":
        return replace(self, home=model)

    def graph(self, tracing: Tracing | None = None) -> BeadGraph:
        # Made afresh, since after a model transform the function must see the new model.
        tracing = tracing or Tracing(self.cell, self.impulses)
        with self.home or nullcontext():
            return BeadGraph("potential", self.potential, self.bead_shape, tracing=tracing)

    def find_cell(self) -> PeriodicCell | None:
        self.graph(tracing := Tracing())
        cells = sorted(tracing.cells, key=lambda x: len(x.species or ()) != self.bead_shape[0])
        alike = all(is_same_cell(cell, cells[0]) for cell in cells)
        return cells[0] if cells and alike else None

    def require_units(self, units: str | None) -> None:
        self.graph(tracing := Tracing(without_sums=True))
        for other in tracing.units - {None, units} if units else ():
            raise ValueError(f"The ring has {units=}, but ewald has units={other!r}. Use one.")

    def prepare_for_pressure(self, cell: PeriodicCell, near: np.ndarray) -> None:
        if has_box_built_in(self.graph, cell, near):
            raise ValueError(
                "The potential has a term with the box built in, such as a wave vector 2π/L or an "
                "image at L. It would not follow the cell, so the pressure would be wrong. Take "
                "the edges from periodic_cell(box)."
            )
        own = self.graph(tracing := Tracing(without_sums=True))
        # A term that takes its own nearest images is rounded, and need not jump for that.
        may_be_rounding = tracing.has_own_terms and not tracing.has_rough_sum
        if not self.is_smooth() and (not may_be_rounding or jumps_nearby(own, cell, near)):
            raise ValueError(
                "The potential may jump, where its gradient misses part of the pressure. Leave a "
                "cutoff to pair_potential(cutoff=), or take the term to zero at its cutoff."
            )

    def energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        energy = self.graph()
        if energy.shape:
            raise ValueError(
                f"potential returns shape {energy.shape} for one bead of "
                f"bead_shape={self.bead_shape}. Return a scalar: sum over the coordinates, or use "
                "MultiLevelRingPolymer for a matrix."
            )
        return energy.over(points)

    def has_sums(self) -> bool:
        self.graph(tracing := Tracing(without_sums=True))
        return tracing.has_sums

    def bytes_for_pairs(self, n_points: int) -> float:
        if len(self.bead_shape) != 2:
            return 0.0
        self.graph(tracing := Tracing())
        return float(tracing.bytes_for_pairs @ [1, n_points])

    def cheap_energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        return self.graph(Tracing(self.cell, without_sums=True)).over(points)

    def is_smooth(self, cutoffs: bool = True) -> bool:
        energy = self.graph()
        return is_continuous(energy.value, energy.bead, ignoring=(CUTOFF,) * cutoffs)

    def may_jump(self) -> bool:
        return not self.is_smooth() or may_be_steep(self.graph().value)

    def at_points(self, period: np.ndarray | None) -> PointFunction | None:
        energy = self.graph()
        return None if is_random(energy) else PointFunction(energy, period)

    def gradients(self, points: pt.TensorVariable) -> pt.TensorVariable:
        energy = self.graph(Tracing(self.cell))
        return energy.over(points, grad(energy.value, energy.bead))
