"""The term that lets a ring's cell change, at constant pressure."""

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.periodic import GIVE_BOX, MOST_DISTORTION
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.records import record_constant
from pimc_sampler.ring.terms import Term, Variables
from pimc_sampler.ring.variables import RingRV


class VolumeRV(RingRV):
    """This is ln V. Beads are kept as in the starting box, so each atom brings a factor V."""

    name = "ring_log_volume"
    dtype = "float64"
    _print_name = ("RingLogVolume", "\\operatorname{RingLogVolume}")

    def logp(self, value: pt.TensorVariable) -> pt.TensorVariable:
        return (self.ring.springs.bead_shape[0] + 1) * value - self.ring.pressure_work(value)

    def start(self) -> pt.TensorVariable:
        assert self.ring.cell is not None
        return pt.as_tensor(np.log(self.ring.cell.start_volume))


class ShapeRV(VolumeRV):
    """The shape of the cell, where the barostat changes that. See `PeriodicCell.at`."""

    name = "ring_cell_shape"
    _print_name = ("RingCellShape", "\\operatorname{RingCellShape}")

    def logp(self, value: pt.TensorVariable) -> pt.TensorVariable:
        assert self.ring.cell is not None
        numbers = pt.specify_shape(value, (self.ring.n_shape_numbers,))
        is_allowed = self.ring.cell.at(0.0, numbers).distortion < MOST_DISTORTION
        return pt.switch(is_allowed, pt.zeros_like(numbers), -np.inf)

    def start(self) -> pt.TensorVariable:
        return pt.zeros(self.ring.n_shape_numbers)


class Barostat(Term):
    """The term for a constant pressure. Its density is that of the variables of `VolumeStep`."""

    refusals = {
        "no box": "pressure= needs a periodic box, and {name!r} has none. " + GIVE_BOX,
        "period": "pressure= changes the box, but a period is fixed. Drop period=.",
        "walls or winding": "pressure= cannot move bounds=. Drop one of them.",
        "fixed atoms": "pressure= moves every atom, but some are fixed. Drop one.",
    }

    def variables(self, ring: Ring) -> Variables:
        variables = {_names.LOG_VOLUME: VolumeRV(ring).variable(())}
        if ring.n_shape_numbers:
            variables[_names.CELL_SHAPE] = ShapeRV(ring).variable((ring.n_shape_numbers,))
        return variables

    def record(self, ring: Ring, name: str) -> None:
        record_constant(name + _names.PRESSURE_DATA, ring.pressure)
