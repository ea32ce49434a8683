"""PyTensor Ops that run a compiled kernel of ours, under any backend."""

import hashlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pimc_sampler._jit.caching import source_key
from pimc_sampler._jit.calling import caller_of
from pimc_sampler._pymc_compat import DifferentiableOp


class KernelOp(DifferentiableOp):
    """Subclasses give the kernel, and the shapes of its float64 results if not its input's."""

    __props__: tuple[str, ...] = ()

    def kernel(self, node: Apply) -> Callable[..., Any]:
        raise NotImplementedError

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [inputs[0].type.shape]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        outputs = [pt.tensor(dtype="float64", shape=s) for s in self.output_shapes(*tensors)]
        return Apply(self, tensors, outputs)

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        results = self.kernel(node)(*map(np.ascontiguousarray, inputs))
        results = results if len(outputs) > 1 else [results]
        for storage, result in zip(outputs, results, strict=True):
            storage[0] = result

    def numba_function(self, node: Apply) -> tuple[Callable[..., Any], str]:
        """Give the function that numba is to compile, and a text that tells it from all others."""
        call, symbol = caller_of(self.kernel(node), tuple(x.ndim for x in node.inputs))

        def unary_kernel(x: np.ndarray) -> Any:
            return call((np.ascontiguousarray(x),))

        def binary_kernel(x: np.ndarray, y: np.ndarray) -> Any:
            return call((np.ascontiguousarray(x), np.ascontiguousarray(y)))

        def ternary_kernel(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Any:
            return call((np.ascontiguousarray(x), np.ascontiguousarray(y), np.ascontiguousarray(z)))

        def quaternary_kernel(w: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Any:
            first = np.ascontiguousarray(w)
            second = np.ascontiguousarray(x)
            return call((first, second, np.ascontiguousarray(y), np.ascontiguousarray(z)))

        kernels: list[Any] = [unary_kernel, binary_kernel, ternary_kernel, quaternary_kernel]
        return kernels[len(node.inputs) - 1], symbol


@register_funcify_and_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    function, symbol = op.numba_function(node)
    source = source_key(__file__, function.__code__.co_filename)
    key = hashlib.sha256(f"{function.__name__} {symbol} {source}".encode()).hexdigest()
    return numba_njit(function), key


def in_python(op: Any, node: Apply, **kwargs: Any) -> Any:
    """Wrap for numba an Op whose point is to call into Python, so that it gives no warning."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return generate_fallback_impl(op, node)
