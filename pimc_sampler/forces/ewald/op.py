"""An Ewald sum as an Op. Its first derivatives are the kernel's, and higher ones differences."""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad, grad_not_implemented
from pytensor.graph.basic import Apply

from pimc_sampler._pymc_compat import vectorises
from pimc_sampler.forces.ewald.kernel import ewald_sum
from pimc_sampler.forces.pairs.ops import merged, shape_of
from pimc_sampler.graphs.kernel_op import KernelOp

# In cutoffs: the furthest that a site moves in a central difference. Truncation and rounding are
# then both near 1e-8, far below the error of the sum itself.
_STEP = 1e-5


class EwaldSum(KernelOp):
    """The Ewald energy of each bead as an Op, which the kernel `ewald_sum` calculates."""

    def kernel(self, node: Apply) -> Callable[..., Any]:
        return ewald_sum

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        shape = inputs[0].type.shape
        return [shape[:1], shape, (shape[0], 10)]

    def infer_shape(self, *context: Any) -> Any:
        shape = context[-1][0]
        return [shape[:1], shape, (shape[0], 10)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < 2] * 3 for index in range(4)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        points, geometry, *rest = inputs
        known = [None if isinstance(x.type, DisconnectedType) else x for x in cotangents]
        weights, direction, on_slopes = known
        unused = [DisconnectedType()() for _ in rest]
        if on_slopes is not None:
            reason = "The stress of an Ewald sum has no derivative."
            return [*(grad_not_implemented(self, i, inputs[i], reason) for i in (0, 1)), *unused]
        by_points = by_geometry = 0.0
        if weights is not None:
            by_points = weights[:, None, None] * outputs[1]
            by_geometry = pt.sum(weights[:, None] * outputs[2], axis=0)
        if direction is not None:
            step = disconnected_grad(_STEP * geometry[9] / (abs(direction).max() + 1e-100))
            ahead, behind = (self(points + x * direction, geometry, *rest) for x in (step, -step))
            by_points += (ahead[1] - behind[1]) / (2 * step)
            by_geometry += pt.sum(ahead[2] - behind[2], axis=0) / (2 * step)
        return [by_points, by_geometry, *unused]


@vectorises(EwaldSum)
def _more_beads(op: EwaldSum, node: Apply, points: Any, *rest: Any) -> Any:
    leading = shape_of(points)[:-2]
    results = op(merged(points, 2), *rest)
    if points.ndim == 4 and points.type.shape[1] == 1:
        return [pt.expand_dims(x, 1) for x in results]
    return [x.reshape((*leading, *shape_of(x)[1:])) for x in results]
