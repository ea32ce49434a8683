"""The cheap forces that may stand in for a calculator, and the model with those in its place."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pimc_sampler._saved import Saved
from pimc_sampler.forces.base import Forces
from pimc_sampler.forces.calculators.outside_code import Results
from pimc_sampler.forces.calculators.potential import CalculatorOp, CellGradients
from pimc_sampler.methods.surrogates.model import Kind, LearntModel
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.target import ModelTarget

# What a step takes beside its forces: for each coordinate of a bead, and in Python for the ring.
_COORDINATE_SECONDS = 2e-8
_PYTHON_SECONDS = 2e-4


class Surrogate(Saved):
    """Cheap forces: the sum of a learnt `model` and of those that the user has `given`, if used."""

    _SAVED = ("uses_given",)

    def __init__(self, ring: Ring, model: LearntModel | None) -> None:
        self._ring = ring
        self._true = ring.forces.potential
        self.given = self._true.surrogate
        self.model = model
        self.reset()

    def reset(self) -> None:
        self.uses_given = self.given is not None
        if self.model:
            self.model.reset()

    def parts(self) -> dict[str, Saved]:
        return {"model": self.model} if self.model else {}

    @property
    def kernels(self) -> tuple[Any, ...]:
        return self.model.kernels if self.model else ()

    @property
    def has_fit(self) -> bool:
        return self.model is not None and not self.model.fitted.is_empty

    @property
    def can_compile(self) -> bool:
        return self.model is not None and self.model.compiles and self.given is None

    @property
    def kind(self) -> Kind:
        if self.given is None:
            return self.model.kind if self.model else Kind.NONE
        if not self.has_fit:
            return Kind.GIVEN
        return Kind.GIVEN_AND_LEARNT if self.uses_given else Kind.LEARNT_FOR_GIVEN

    @property
    def is_learnt_actively(self) -> bool:
        """Whether learning searches the surroundings of the start, and tests the model there."""
        return self.model is not None and self.model.descriptors is not None

    @property
    def is_quick(self) -> bool:
        """Whether it is an actively learnt model alone, on which long runs cost little."""
        return self.is_learnt_actively and not self.uses_given

    @property
    def saving(self) -> float:
        """The number of steps on the surrogate that take about as long as one on true forces."""
        springs = self._ring.springs
        seconds = _COORDINATE_SECONDS * springs.mass.size
        seconds += 0.0 if self.can_compile else _PYTHON_SECONDS / springs.n_beads
        seconds += self._true.surrogate_seconds if self.uses_given else 0.0
        seconds += self.model.fitted.seconds if self.model else 0.0
        return self._true.call_seconds / seconds

    def evaluate(self, points: np.ndarray, deformation: np.ndarray) -> Results:
        """Give the energies and forces of all atoms, as a `CalculatorOp` asks of its potential."""
        results = Results.filled(points.shape, 0.0)
        energies, forces = results[:2]
        if self.uses_given:
            energies[:], forces[:] = self._true.evaluate_cheaply(points, deformation)[:2]
        if self.model:
            free = self._ring.path.free
            own_energies, own_forces = self.model.calculate(points[:, free], deformation)
            energies += own_energies
            forces[:, free] += own_forces
        return results

    def in_place_of_true(self, graphs: list[pt.TensorVariable]) -> list[pt.TensorVariable]:
        """Put the surrogate in the calculator's place. `graphs` must hold any gradient already."""
        new: dict[Any, Any] = {}
        for node in toposort(graphs):
            inputs = [new.get(x, x) for x in node.inputs]
            if isinstance(node.op, CalculatorOp) and node.op.potential is self._true:
                new |= zip(node.outputs, self._outputs(node.op, *inputs), strict=True)
            elif not new.keys().isdisjoint(node.inputs):
                new |= zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
        return [new.get(x, x) for x in graphs]

    def _outputs(self, op: CalculatorOp, points: Any, deformation: Any) -> list[pt.TensorVariable]:
        if isinstance(op, CellGradients):  # a pressure then gains only in its part from forces
            return [pt.zeros((points.shape[0], 3, 3))]
        if self.model is None or not self.can_compile:
            return CalculatorOp(self)(points, deformation)
        free = self._ring.path.free
        energies, forces = self.model.graph(points[:, free])
        return [energies, pt.zeros_like(points)[:, free].set(forces)]


class SurrogateTarget(ModelTarget):
    def __init__(self, setup: Setup, forces: Surrogate) -> None:
        self._forces = forces
        super().__init__(setup.model, setup.model.rvs_to_values[setup.q], setup.springs)

    def _rewritten(self, graphs: list[Any], forces: list[Forces]) -> tuple[list[Any], bool]:
        is_alone = sum(not x.compiles for x in forces) == 1
        return self._forces.in_place_of_true(graphs), is_alone and self._forces.can_compile
