"""The sum over permutations, as an Op."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply

from pimc_sampler.graphs.kernel_op import KernelOp
from pimc_sampler.methods.exchange.kernels import permutation_sum

_DIFFERENCE = 1e-4


class PermutationSum(KernelOp):
    """An Op for the sum over permutations. Its second derivative is a central difference."""

    def kernel(self, node: Apply) -> Callable[..., Any]:
        return permutation_sum

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [(2,), inputs[0].type.shape]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        links, parity = inputs
        totals, shares = outputs
        on_totals, on_shares = cotangents
        chances = self(links, np.ones(1))[1]
        gradient = pt.zeros_like(links)
        if not isinstance(on_totals.type, DisconnectedType):
            gradient += on_totals[1] * (totals[1] * chances - shares) - on_totals[0] * chances
        if not isinstance(on_shares.type, DisconnectedType):
            step = _DIFFERENCE / (abs(on_shares).max() + np.float64(1e-100))
            for side in (1.0, -1.0):
                moved, there = self(links + side * step * on_shares, parity)
                gradient += side / (2 * step) * there * pt.exp(moved[0] - totals[0])
            gradient += pt.sum(on_shares * shares) * chances
        return [gradient, DisconnectedType()()]
