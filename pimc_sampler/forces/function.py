"""A potential written in PyTensor."""

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.forces.base import CUTOFF, Forces, Tracing
from pimc_sampler.ops.bead_functions import BeadGraph
from pimc_sampler.ops.continuity import is_continuous
from pimc_sampler.ops.point_functions import PointFunction, is_random
from pimc_sampler.periodic import PeriodicCell


class FunctionForces(Forces):
    """`potential` maps one symbolic bead to its energy, or to its matrix of levels."""

    def graph(self, tracing: Tracing | None = None) -> BeadGraph:
        # Made afresh, since after a model transform the function must see the new model.
        with (tracing or Tracing(self.cell, self.impulses)).active():
            return BeadGraph("potential", self.potential, self.bead_shape)

    def find_cell(self) -> PeriodicCell | None:
        self.graph(tracing := Tracing())
        cells = sorted(tracing.cells, key=lambda x: len(x.species or ()) != self.bead_shape[0])
        alike = all(np.array_equal(cell.start, cells[0].start) for cell in cells)
        return cells[0] if cells and alike else None

    def prepare_for_pressure(self) -> None:
        if not self.is_smooth():
            raise ValueError(
                "The potential may jump, or wrap coordinates by hand, which a change of volume "
                "cannot follow. Leave the box and the cutoff to pair_potential(box=, cutoff=)."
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

    def is_smooth(self, cutoffs: bool = True) -> bool:
        energy = self.graph()
        return is_continuous(energy.value, energy.bead, ignoring=(CUTOFF,) * cutoffs)

    def at_points(self, period: np.ndarray | None) -> PointFunction | None:
        energy = self.graph()
        return None if is_random(energy) else PointFunction(energy, period)

    def slopes(self, points: pt.TensorVariable) -> pt.TensorVariable:
        energy = self.graph(Tracing(self.cell))
        return energy.over(points, pt.grad(energy.value, energy.bead, disconnected_inputs="ignore"))
