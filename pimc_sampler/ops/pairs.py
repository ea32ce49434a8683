"""Squared distances over a neighbour list, as Ops with derivatives of every order.

Points have shape (beads, atoms, 3). One list serves all beads, so vectorising a function of one
bead only lengthens that first axis.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node

from pimc_sampler.kernels import pair_sums
from pimc_sampler.kernels.neighbours import neighbours
from pimc_sampler.ops.kernel_op import KernelOp

Shapes = list[tuple[int | None, ...]]


class _Counting(KernelOp):
    """Its result changes only in steps, and so passes no gradient on."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]] * len(node.inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [DisconnectedType()() for _ in inputs]


class Neighbours(_Counting):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return neighbours

    def output_shapes(self, *inputs: pt.TensorVariable) -> Shapes:
        return [(None, 5)]


class Between(Neighbours):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return pair_sums.between


class Histogram(_Counting):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return pair_sums.histogram

    def output_shapes(self, *inputs: pt.TensorVariable) -> Shapes:
        return [(inputs[1].type.shape[0] - 1,)]


class _OverPairs(KernelOp):
    """`shifted` is that of its kernel."""

    __props__ = ("shifted",)

    def __init__(self, *shifted: int) -> None:
        self.shifted = shifted

    def make_node(self, *inputs: Any) -> Apply:
        return super().make_node(*inputs[:3], np.array(self.shifted, dtype=np.float64))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        first, second, pairs, _ = inputs
        slopes = self.slopes(first, second, pairs, cotangents[0])
        return [*slopes, DisconnectedType()(), DisconnectedType()()]

    def slopes(self, first: Any, second: Any, pairs: Any, weights: Any) -> list[Any]:
        raise NotImplementedError


class PairDots(_OverPairs):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return pair_sums.dots

    def output_shapes(self, *inputs: pt.TensorVariable) -> Shapes:
        return [(inputs[0].type.shape[0], None)]

    def infer_shape(self, *context: Any) -> Any:
        return [(context[-1][0][0], context[-1][2][0])]

    def slopes(self, first: Any, second: Any, pairs: Any, weights: Any) -> list[Any]:
        return [
            PairScatter(self.shifted[1])(weights, second, pairs),
            PairScatter(self.shifted[0])(weights, first, pairs),
        ]


class PairScatter(_OverPairs):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return pair_sums.scatter

    def output_shapes(self, *inputs: pt.TensorVariable) -> Shapes:
        return [inputs[1].type.shape]

    def infer_shape(self, *context: Any) -> Any:
        return [context[-1][1]]

    def slopes(self, first: Any, second: Any, pairs: Any, weights: Any) -> list[Any]:
        return [
            PairDots(*self.shifted, 0)(second, weights, pairs),
            PairScatter(0)(first, weights, pairs),
        ]


def pairs_within(points: pt.TensorVariable, cell: np.ndarray | None, reach: Any) -> Any:
    cell = np.zeros((3, 3)) if cell is None else cell
    return Neighbours()(points, cell, pt.as_tensor(reach, dtype="float64")[None])


def squared_distances(points: pt.TensorVariable, pairs: Any) -> pt.TensorVariable:
    return PairDots(1, 1)(points, points, pairs)


def _shape(x: pt.TensorVariable) -> list[Any]:
    return [x.shape[axis] if n is None else n for axis, n in enumerate(x.type.shape)]


def _merged(x: pt.TensorVariable, n_kept: int) -> pt.TensorVariable:
    """With all axes but the last `n_kept` as one."""
    shape = _shape(x)
    if x.ndim == n_kept + 2 and x.type.shape[1] == 1:
        return x.squeeze(1)
    return x.reshape((math.prod(shape[:-n_kept]), *shape[-n_kept:]))


@_vectorize_node.register(Neighbours)
def _one_list(op: Neighbours, node: Apply, *inputs: Any) -> Apply:
    if isinstance(op, Between):
        return op.make_node(*inputs)
    points, cell, reach = inputs
    return op.make_node(_merged(points, 2), cell, reach.max()[None] if reach.ndim > 1 else reach)


@_vectorize_node.register(_OverPairs)
def _more_beads(op: _OverPairs, node: Apply, *inputs: Any) -> Apply:
    cores = [x.ndim for x in node.inputs[:2]]
    batch = max((_shape(x)[: x.ndim - n] for x, n in zip(inputs, cores, strict=False)), key=len)
    operands = [
        _merged(x if x.ndim - n == len(batch) else pt.alloc(x, *batch, *_shape(x)[-n:]), n - 1)
        for x, n in zip(inputs, cores, strict=False)
    ]
    out, n_beads = op(*operands, inputs[2]), _shape(inputs[0])[-cores[0]]
    if len(batch) == 1 and node.outputs[0].type.shape[0] == 1:
        return pt.expand_dims(out, 1).owner
    return out.reshape((*batch, n_beads, *_shape(out)[1:])).owner
