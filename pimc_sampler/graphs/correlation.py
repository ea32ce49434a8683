"""Correlation around the ring, as an Op."""

from collections.abc import Callable
from typing import Any

from pytensor.graph.basic import Apply

from pimc_sampler.graphs.kernel_op import KernelOp
from pimc_sampler.numerics.correlation import circular_autocorrelation


class Autocorrelation(KernelOp):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return circular_autocorrelation
