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

from pimc_sampler._pymc_compat import vectorises
from pimc_sampler.forces.pairs import sums as pair_sums
from pimc_sampler.forces.pairs.neighbours import neighbours
from pimc_sampler.graphs.kernel_op import KernelOp

Shapes = list[tuple[int | None, ...]]


class _Counting(KernelOp):
    """An Op whose result changes only in steps, and so passes no gradient on."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]] * len(node.inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [DisconnectedType()() for _ in inputs]


class Neighbours(_Counting):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return neighbours

    def output_shapes(self, *inputs: pt.TensorVariable) -> Shapes:
        return [(None, 5)]


class Revised(Neighbours):
    """A list of pairs and an array -> another list, by the kernel of that name."""

    __props__ = ("function",)

    def __init__(self, function: str) -> None:
        self.function = function

    def kernel(self, node: Apply) -> Callable[..., Any]:
        return getattr(pair_sums, self.function)


class PairHistogram(_Counting):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return pair_sums.histogram

    def output_shapes(self, *inputs: pt.TensorVariable) -> Shapes:
        return [(inputs[1].type.shape[0] - 1,)]


class _OverPairs(KernelOp):
    """`shifted` is that of its kernel. Without it, the last three points are the cell's edges."""

    __props__ = ("shifted",)

    def __init__(self, *shifted: int) -> None:
        self.shifted = shifted

    def make_node(self, *inputs: Any) -> Apply:
        flags = [np.array(self.shifted, dtype=np.float64)] if self.shifted else []
        return super().make_node(*inputs[:3], *flags)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < 2] for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        first, second, pairs = inputs[:3]
        gradients = self.gradients(first, second, pairs, cotangents[0])
        return [*gradients, *(DisconnectedType()() for _ in inputs[2:])]

    def gradients(self, first: Any, second: Any, pairs: Any, weights: Any) -> list[Any]:
        raise NotImplementedError


class PairDots(_OverPairs):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return pair_sums.dots if self.shifted else pair_sums.dots_in_cell

    def output_shapes(self, *inputs: pt.TensorVariable) -> Shapes:
        return [(inputs[0].type.shape[0], None)]

    def infer_shape(self, *context: Any) -> Any:
        return [(context[-1][0][0], context[-1][2][0])]

    def gradients(self, first: Any, second: Any, pairs: Any, weights: Any) -> list[Any]:
        by_first = PairScatter(*self.shifted[1:])(weights, second, pairs)
        return [by_first, PairScatter(*self.shifted[:1])(weights, first, pairs)]


class PairScatter(_OverPairs):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return pair_sums.scatter if self.shifted else pair_sums.scatter_in_cell

    def output_shapes(self, *inputs: pt.TensorVariable) -> Shapes:
        return [inputs[1].type.shape]

    def infer_shape(self, *context: Any) -> Any:
        return [context[-1][1]]

    def gradients(self, first: Any, second: Any, pairs: Any, weights: Any) -> list[Any]:
        unshifted = (0,) * len(self.shifted)
        by_first = PairDots(*self.shifted, *unshifted)(second, weights, pairs)
        return [by_first, PairScatter(*unshifted)(first, weights, pairs)]


def pairs_within(points: pt.TensorVariable, cell: Any, reach: Any) -> Any:
    cell = np.zeros((3, 3)) if cell is None else cell
    return Neighbours()(points, cell, pt.as_tensor(reach, dtype="float64")[None])


def squared_distances(points: pt.TensorVariable, pairs: Any, edges: Any = None) -> Any:
    """Given a cell's `edges`, images count in those, and the result has a gradient in them."""
    if edges is None:
        return PairDots(1, 1)(points, points, pairs)
    # The zeros give both parts the axis of beads, without which their join is slow.
    points = pt.concatenate([points, edges + 0.0 * points[:, :1]], axis=1)
    return PairDots()(points, points, pairs)


def shape_of(x: pt.TensorVariable) -> list[Any]:
    return [x.shape[axis] if n is None else n for axis, n in enumerate(x.type.shape)]


def merged(x: pt.TensorVariable, n_kept: int) -> pt.TensorVariable:
    """Merge all axes but the last `n_kept` into one."""
    shape = shape_of(x)
    if x.ndim == n_kept + 2 and x.type.shape[1] == 1:
        return x.squeeze(1)
    return x.reshape((math.prod(shape[:-n_kept]), *shape[-n_kept:]))


@vectorises(Neighbours)
def _one_list(op: Neighbours, node: Apply, *inputs: Any) -> Apply:
    if isinstance(op, Revised):
        return op.make_node(*inputs)
    points, cell, reach = inputs
    return op.make_node(merged(points, 2), cell, reach.max()[None] if reach.ndim > 1 else reach)


@vectorises(_OverPairs)
def _more_beads(op: _OverPairs, node: Apply, *inputs: Any) -> Apply:
    cores = [x.ndim for x in node.inputs[:2]]
    batch = max((shape_of(x)[: x.ndim - n] for x, n in zip(inputs, cores, strict=False)), key=len)
    operands = [
        merged(x if x.ndim - n == len(batch) else pt.alloc(x, *batch, *shape_of(x)[-n:]), n - 1)
        for x, n in zip(inputs, cores, strict=False)
    ]
    out = op(*operands, inputs[2])
    n_beads = shape_of(inputs[0])[-cores[0]]
    if len(batch) == 1 and node.outputs[0].type.shape[0] == 1:
        return pt.expand_dims(out, 1).owner
    return out.reshape((*batch, n_beads, *shape_of(out)[1:])).owner
