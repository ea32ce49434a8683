"""A calculator's other results, such as its dipole, which come with its energy."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors

from pimc_sampler._checks import show
from pimc_sampler.forces.base import Forces
from pimc_sampler.forces.calculators.dipoles import Wrapping, find_wrapping
from pimc_sampler.forces.calculators.outside_code import NoProperty
from pimc_sampler.forces.calculators.potential import UNCHANGED, CalculatorOp


class PropertyOp(CalculatorOp):
    """points, a cell's deformation -> that result at each point. NaN if the calculation failed."""

    __props__ = ("potential", "property", "shape")
    _wrapping: Wrapping | None = None

    def __init__(self, argument: str, name: Any, forces: Forces, start: np.ndarray) -> None:
        """The ring `start` is calculated here, which a chain would do first anyway."""
        if not isinstance(name, str):
            raise TypeError(f'{argument}={show(name)} is not a name. Give one, such as "dipole".')
        if not forces.is_external:
            raise ValueError(
                f"{argument}={name!r} names a calculator's result, but the ring's potential is a "
                "function. Write that quantity as a function of one bead too."
            )
        try:
            if name == "dipole":
                self._wrapping = find_wrapping(forces.potential, start[0])
            self.shape = forces.potential.ask_for(name, start).shape[1:]
        except NoProperty as error:
            reason = f" ({error})" * bool(str(error))
            raise ValueError(
                f"{argument}={name!r} is not among the results of the ring's calculator{reason}. "
                "Ask for one that is, or write it as a function of one bead."
            ) from None
        self.potential = forces.potential
        self.property = name

    def at(self, points: np.ndarray, deformation: np.ndarray = UNCHANGED) -> np.ndarray:
        found = self.potential.evaluate(points, deformation).properties
        blank = np.full(self.shape, np.nan)
        values = np.array([x[self.property] if x else blank for x in found])
        return self._wrapping.unwrapped(values, points, deformation) if self._wrapping else values

    def make_node(self, points: pt.TensorVariable, deformation: pt.TensorVariable) -> Apply:
        values = pt.tensor(dtype="float64", shape=(points.type.shape[0], *self.shape))
        return Apply(self, [points, deformation], [values])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.at(*inputs)


def needs_true_calculator(graph: pt.TensorVariable) -> bool:
    """Whether it holds a result that no cheap forces give."""
    return any(x.owner and isinstance(x.owner.op, PropertyOp) for x in ancestors([graph]))
