"""The cheap forces that may stand in for a calculator, and the model with those in its place."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pimc_sampler._saved import Saved
from pimc_sampler.forces.base import Forces
from pimc_sampler.forces.calculators.outside_code import Results
from pimc_sampler.forces.calculators.potential import CalculatorOp, CellGradients
from pimc_sampler.forces.learned.gdml import GdmlModel, gdml_forces
from pimc_sampler.methods.multiple_time_steps.fitted import FittedParts
from pimc_sampler.methods.surrogate_transitions import summary
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.target import ModelTarget

# A kernel model's fit grows as the cube of the atoms. In a box, splines serve more than twelve.
_MOST_ATOMS = 20
_MOST_ATOMS_IN_A_BOX = 12
# In seconds. A kernel model takes 5 to 50 µs, and must be far quicker than what it replaces.
_WORTH_A_KERNEL = 2e-4
# What a step takes beside its forces: for each coordinate of a bead, and in Python for the ring.
_COORDINATE_SECONDS = 2e-8
_PYTHON_SECONDS = 2e-4


def _suits_a_kernel(ring: Ring) -> bool:
    potential = ring.forces.potential
    is_wanted = potential.may_fit or potential.surrogate is not None
    is_small = ring.springs.bead_shape[0] <= (_MOST_ATOMS_IN_A_BOX if ring.cell else _MOST_ATOMS)
    is_costly = potential.call_seconds >= _WORTH_A_KERNEL
    return is_wanted and is_small and is_costly and ring.pressure is None


class Surrogate(Saved):
    """Splines, or else a kernel model plus the user's surrogate, as far as each is used."""

    _SAVED = ("uses_surrogate",)

    def __init__(self, ring: Ring, splines: FittedParts | None = None) -> None:
        self._ring = ring
        self._true = ring.forces.potential
        self.surrogate = self._true.surrogate
        self.kernel = GdmlModel() if splines is None and _suits_a_kernel(ring) else None
        self.splines = splines
        self.reset()

    def reset(self) -> None:
        self.uses_surrogate = self.surrogate is not None
        if self.kernel:
            self.kernel.reset()

    def parts(self) -> dict[str, Saved]:
        return {"kernel": self.kernel} if self.kernel else {}

    @property
    def kernels(self) -> tuple[Any, ...]:
        """Their entries of compiled code."""
        return (gdml_forces,) if self.kernel else ()

    @property
    def exist(self) -> bool:
        return any(x is not None for x in (self.kernel, self.surrogate, self.splines))

    @property
    def can_compile(self) -> bool:
        return self.kernel is not None and self.surrogate is None

    @property
    def kind(self) -> int:
        if self.surrogate is None:
            return summary.LEARNT if self.kernel else summary.SPLINES
        if self.kernel is None or self.kernel.is_empty:
            return summary.GIVEN
        return summary.GIVEN_AND_LEARNT if self.uses_surrogate else summary.LEARNT_FOR_GIVEN

    @property
    def are_learnt(self) -> bool:
        """Whether they are a kernel model alone, which is quick."""
        return self.kernel is not None and not self.uses_surrogate

    @property
    def saving(self) -> float:
        """About how many steps on them take as long as one on the true forces."""
        springs = self._ring.springs
        seconds = _COORDINATE_SECONDS * springs.mass.size
        seconds += 0.0 if self.can_compile else _PYTHON_SECONDS / springs.n_beads
        seconds += self._true.surrogate_seconds if self.uses_surrogate else 0.0
        seconds += self.kernel.seconds if self.kernel else 0.0
        seconds += self.splines.model.seconds if self.splines else 0.0
        return self._true.call_seconds / seconds

    def evaluate(self, points: np.ndarray, deformation: np.ndarray) -> Results:
        """As a `CalculatorOp` asks of its potential."""
        results = Results.filled(points.shape, 0.0)
        energies, forces = results[:2]
        if self.surrogate and self.uses_surrogate:
            energies[:], forces[:] = self.surrogate.evaluate(points, deformation)[:2]
        if self.kernel:
            own_energies, own_forces = self.kernel.calculate(points[:, self._ring.path.free])
            energies += own_energies
            forces[:, self._ring.path.free] += own_forces
        if self.splines:  # they give only the sum of the energies, which is all that a ring feels
            lattice = self._true.code.lattice @ deformation
            total, forces[:] = self.splines.model.calculate(points, lattice)
            energies += total / len(points)
        return results

    def excess(self, beads: np.ndarray) -> float:
        """The largest distance of a bead from what the kernel model knows, over its wall's."""
        if self.kernel is None or self.kernel.is_empty:
            return 0.0
        return float(self.kernel.novelty(beads).max() / self.kernel.settings.reach)

    def in_place_of_true(self, graphs: list[pt.TensorVariable]) -> list[pt.TensorVariable]:
        """They have no gradient, so `graphs` must hold any that is wanted."""
        new: dict[Any, Any] = {}
        for node in toposort(graphs):
            inputs = [new.get(x, x) for x in node.inputs]
            if isinstance(node.op, CalculatorOp) and node.op.potential is self._true:
                new |= zip(node.outputs, self._outputs(node.op, *inputs), strict=True)
            elif not new.keys().isdisjoint(node.inputs):
                new |= zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
        return [new.get(x, x) for x in graphs]

    def _outputs(self, op: CalculatorOp, points: Any, deformation: Any) -> list[pt.TensorVariable]:
        if isinstance(
            op, CellGradients
        ):  # a pressure then gains only in the part that is from forces
            return [pt.zeros((points.shape[0], 3, 3))]
        if self.kernel is None or not self.can_compile:
            return CalculatorOp(self)(points, deformation)
        free = self._ring.path.free
        energies, forces = self.kernel.graph(points[:, free])
        return [energies, pt.zeros_like(points)[:, free].set(forces)]


class SurrogateTarget(ModelTarget):
    def __init__(self, setup: Setup, forces: Surrogate) -> None:
        self._forces = forces
        super().__init__(setup.model, setup.model.rvs_to_values[setup.q], setup.springs)

    def _rewritten(self, graphs: list[Any], forces: list[Forces]) -> tuple[list[Any], bool]:
        is_alone = sum(not x.compiles for x in forces) == 1
        return self._forces.in_place_of_true(graphs), is_alone and self._forces.can_compile
