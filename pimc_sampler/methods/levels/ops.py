"""Graphs for a ring whose potential is a matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad
from pytensor.graph.basic import Apply, Constant
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy.sparse.csgraph import connected_components

from pimc_sampler._jit.caching import source_key
from pimc_sampler._pymc_compat import DifferentiableOp, joined_arrays
from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.graphs.kernel_op import KernelOp
from pimc_sampler.graphs.numbers import is_number, number
from pimc_sampler.methods.levels import level_trace, two_level_trace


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
    exec("\n".join(lines), scope := {"np": np})
    return numba_njit(scope["stack_rows"]), f"stack_rows_{len(names)}_{source_key(__file__)}"


def _kernels(node: Apply) -> Any:
    return two_level_trace if node.inputs[0].type.shape[0] == 3 else level_trace


def _along(gradient: Callable[[Any], Any], at: Any, direction: Any) -> pt.TensorVariable:
    """A Hessian-vector product, by central differences of the exact gradient."""
    length = disconnected_grad(1e-5 / (pt.linalg.norm(direction.ravel()) + 1e-100))
    ahead, behind = (gradient(at + h * direction) for h in (length, -length))
    return (ahead - behind) / (2 * length)


class Exponential(KernelOp):
    """X, E -> exp(X), and its derivative along E. For a symmetric X, that is its own adjoint."""

    def kernel(self, node: Apply) -> Callable[..., Any]:
        return level_trace.exponential

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [inputs[0].type.shape] * 2

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[pt.TensorVariable]:
        matrix, direction = inputs
        on_value, on_gradient = cotangents
        on_matrix = pt.zeros_like(matrix)
        on_direction = pt.zeros_like(direction)
        if not isinstance(on_value.type, DisconnectedType):
            on_matrix += self(matrix, on_value)[1]
        if not isinstance(on_gradient.type, DisconnectedType):
            on_matrix += _along(lambda x: self(x, direction)[1], matrix, on_gradient)
            on_direction += self(matrix, on_gradient)[1]
        return [on_matrix, on_direction]


class LevelTrace(KernelOp):
    """packed β_N V -> (log |trace|, sign), and the gradient of the first."""

    def kernel(self, node: Apply) -> Callable[..., Any]:
        return _kernels(node).trace_and_gradient

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [(2,), inputs[0].type.shape]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[pt.TensorVariable]:
        (packed,) = inputs
        on_summary, on_gradient = cotangents
        terms = []
        if not isinstance(on_summary.type, DisconnectedType):
            terms.append(on_summary[0] * outputs[1])
        if not isinstance(on_gradient.type, DisconnectedType):
            terms.append(_along(lambda x: self(x)[1], packed, on_gradient))
        return [sum(terms[1:], terms[0])]


class LevelDensities(KernelOp):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return _kernels(node).densities

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [(inputs[0].type.shape[1], None, None)]


class OperatorCorrelation(KernelOp):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return level_trace.operator_correlation

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [inputs[0].type.shape[1:]]


def count_levels(matrix: BeadGraph, near: np.ndarray) -> int:
    """Check that a function gives a symmetric matrix, at points around `near`."""
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"{matrix.argument} returns shape {matrix.shape}, which is not square. Return an "
            "(L, L) matrix, such as [[v00, v01], [v01, v11]]."
        )
    for position in _points_around(near):
        value = matrix.at(position)
        if not np.allclose(value, value.T, rtol=1e-9, atol=0, equal_nan=True):
            if np.nanmax(abs(value - value.T)) <= 1e-13 * np.nanmax(abs(value)):
                continue  # rounding in an entry that cancels
            raise ValueError(
                f"{matrix.argument} is not symmetric: at x={position.tolist()} it returns "
                f"{value.tolist()}. Make entry (i, j) equal to entry (j, i)."
            )
    return matrix.shape[0]


def check_level_operator(operator: BeadGraph, n_levels: int, near: np.ndarray) -> None:
    if operator.shape not in ((), (n_levels, n_levels)):
        raise ValueError(
            f"The observable {operator.argument} returns shape {operator.shape}, but the potential "
            f"has {n_levels} levels. Return a scalar or a ({n_levels}, {n_levels}) matrix."
        )
    if operator.shape:
        count_levels(operator, near)


def may_change_sign(matrix: BeadGraph, near: np.ndarray) -> bool:
    """Whether no choice of the levels' phases makes every coupling negative around `near`."""
    values = np.array([matrix.at(position) for position in _points_around(near)])
    coupled = ~np.eye(matrix.shape[0], dtype=bool)
    same = (values < 0).any(axis=0) & coupled
    opposite = (values > 0).any(axis=0) & coupled
    # Each level has a node for either phase. There is no choice if the two are connected.
    _, group = connected_components(np.block([[same, opposite], [opposite, same]]))
    return bool(np.any(np.equal(*group.reshape(2, -1))))


def _points_around(near: np.ndarray) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    shifts = [scale * rng.standard_normal(near.shape) for scale in (0.01, 0.3, 1.0, 3.0, 10.0)]
    return [near + sign * shift for shift in shifts for sign in (1, -1)]


def packed_entries(matrix: BeadGraph, beads: pt.TensorVariable, factor: Any) -> pt.TensorVariable:
    """The upper triangle times `factor`, with one row per entry and one column per bead."""
    pairs = zip(*np.triu_indices(matrix.shape[0]), strict=True)
    rows = [factor * matrix.over(beads, _entry(matrix.value, (int(i), int(j)))) for i, j in pairs]
    return StackRows()(*(pt.specify_shape(row, beads.type.shape[:1]) for row in rows))


def _entry(array: pt.TensorVariable, index: tuple[int, ...]) -> pt.TensorVariable:
    """array[index], reaching through stacks, so that no matrix is built only to be taken apart."""
    if not index:
        return array
    if isinstance(array, Constant):
        entry = array.data[index]
        is_marked = is_number(array) and entry != 0
        return number(f"{array.tag.number} {index}", entry) if is_marked else pt.as_tensor(entry)
    op, inputs = (array.owner.op, array.owner.inputs) if array.owner else (None, [])
    if isinstance(op, MakeVector):
        return inputs[index[0]]
    if isinstance(op, Elemwise) and len(array.owner.outputs) == 1:
        return op(*(_entry(x, tuple(np.where(x.broadcastable, 0, index).tolist())) for x in inputs))
    if isinstance(op, DimShuffle):
        at = dict(zip(op.new_order, index, strict=True))
        return _entry(inputs[0], tuple(at.get(axis, 0) for axis in range(inputs[0].ndim)))
    if isinstance(op, Join):
        rows = joined_arrays(array.owner)
        if len(rows) == array.type.shape[0] > 1 and all(x.type.shape[0] == 1 for x in rows):
            return _entry(rows[index[0]], (0, *index[1:]))
    return array[index]


def bead_matrices(packed: pt.TensorVariable) -> tuple[pt.TensorVariable, pt.TensorVariable]:
    """exp(-O) with shape (N, L, L), and the diagonal D with shape (N, L)."""
    n_levels = int(np.sqrt(2 * packed.type.shape[0]))
    row_of = np.zeros((n_levels, n_levels), dtype=int)
    row_of[np.triu_indices(n_levels)] = np.arange(packed.type.shape[0])
    identity = np.eye(n_levels)
    diagonal = pt.stack([packed[int(row)] for row in np.diag(row_of)], axis=1)
    if n_levels == 2:
        coupling = packed[1][:, None, None]
        return pt.cosh(coupling) * identity - pt.sinh(coupling) * (1 - identity), diagonal

    shape = (n_levels, n_levels, packed.type.shape[1])
    coupling = packed[np.maximum(row_of, row_of.T)] * (1 - identity)[:, :, None]
    mixing, _ = Exponential()(pt.specify_shape(-coupling, shape), pt.zeros(shape))
    return mixing.transpose(2, 0, 1), diagonal


def links(array: pt.TensorVariable, levels: pt.TensorVariable) -> pt.TensorVariable:
    """array[k, level of bead k, level of bead k + 1], for every bead."""
    choices = np.arange(array.type.shape[1]) if array.type.shape[1] else pt.arange(array.shape[1])
    here, ahead = (pt.eq(x[:, None], choices) for x in (levels, pt.roll(levels, -1)))
    return pt.switch(here[:, :, None] & ahead[:, None, :], array, 0.0).sum(axis=(1, 2))
