"""This rewrite gives our own compiled graphs, and no others, vectorised sin, cos, exp and log."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.elemwise import Elemwise

from pimc_sampler._jit import internals
from pimc_sampler._jit.calling import caller_of
from pimc_sampler.graphs.kernel_op import KernelOp
from pimc_sampler.numerics import vector_math

_KERNELS = {ps.Sin: "sin_array", ps.Cos: "cos_array", ps.Exp: "exp_array", ps.Log: "log_array"}
# After the rewrites that stabilise expressions such as log(1 + exp(x)), and before fusion.
_POSITION = 48.5


class Vectorised(KernelOp):
    __props__ = ("function",)

    def __init__(self, function: str) -> None:
        self.function = function

    def kernel(self, node: Apply) -> Callable[..., Any]:
        return getattr(vector_math, self.function)

    def infer_shape(self, *context: Any) -> Any:
        return context[-1]

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.kernel(node)(inputs[0].flatten()).reshape(inputs[0].shape)

    def numba_function(self, node: Apply) -> tuple[Callable[..., Any], str]:
        if node.inputs[0].ndim == 1:
            return super().numba_function(node)
        call, symbol = caller_of(self.kernel(node), (1,))

        def flattened_kernel(x: np.ndarray) -> np.ndarray:
            return call((x.ravel(),)).reshape(x.shape)

        return flattened_kernel, symbol


class SinCos(KernelOp):
    """An Op for the sine and the cosine of one vector, at the cost of one."""

    def kernel(self, node: Apply) -> Callable[..., Any]:
        return vector_math.sin_cos_arrays

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [inputs[0].type.shape] * 2


@node_rewriter([Elemwise])
def _vectorise(fgraph: Any, node: Apply) -> Any:
    function = _KERNELS.get(type(node.op.scalar_op))
    argument = node.inputs[0]
    if function is None or argument.dtype != "float64" or all(argument.broadcastable):
        return None
    users = {
        type(user.op.scalar_op): user.outputs[0]
        for user, _ in fgraph.clients[argument]
        if isinstance(user.op, Elemwise)
    }
    waves = [users.get(ps.Sin), users.get(ps.Cos)]
    if argument.ndim == 1 and None not in waves and node.outputs[0] in waves:
        return dict(zip(waves, SinCos()(argument), strict=True))
    return [Vectorised(function)(argument)]


def fast_mode() -> Mode:
    if "vector_math" in internals.LEFT_OUT:
        return get_mode("NUMBA")
    return get_mode("NUMBA").register((in2out(_vectorise, name="vectorise_math"), _POSITION))
