"""`pt.stack` for vectors, without the join and split that cost numba more than a force does."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pimc_sampler._pymc_compat import DifferentiableOp
from pimc_sampler.kernels.jit import source_key


class StackRows(DifferentiableOp):
    """The rows must be float64 and share a static length."""

    __props__ = ()

    def make_node(self, *rows: pt.TensorVariable) -> Apply:
        shape = (len(rows), *rows[0].type.shape)
        return Apply(self, list(rows), [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.stack(inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[pt.TensorVariable]:
        return [cotangents[0][index] for index in range(len(inputs))]


@register_funcify_and_cache_key(StackRows)
def _funcify(op: StackRows, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    names = [f"row{index}" for index in range(len(node.inputs))]
    lines = [
        f"def stack_rows({', '.join(names)}):",
        f"    out = np.empty(({len(names)}, len(row0)))",
        *(f"    for k in range(len(row0)): out[{i}, k] = {row}[k]" for i, row in enumerate(names)),
        "    return out",
    ]
    function = compile_numba_function_src("\n".join(lines), "stack_rows", {"np": np})
    return numba_njit(function), f"stack_rows_{len(names)}_{source_key(__file__)}"
