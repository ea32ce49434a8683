"""A model's numbers as inputs of its compiled code, so that other numbers compile nothing.

Compiled code is cached by its graph, constants included. So the temperature, the masses and the
numbers in users' functions are marked, and become data just before a graph is compiled. The model's
density keeps them as constants, which other samplers and our own analyses of graphs prefer.
"""

import uuid
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

# One for each label and value, so that PyTensor still sees which work two estimators share.
_containers: WeakValueDictionary[Any, Any] = WeakValueDictionary()
# A function with more keeps them as constants. As data, 37 take a third longer to compile, and 150
# take 2.5 times as long.
_MOST_NUMBERS = 48


def number(label: str, value: Any) -> pt.TensorVariable:
    """A marked constant. The `label` keeps it apart from others that are equal by chance."""
    constant = pt.constant(np.array(value, dtype=np.float64))
    constant.tag.number = label
    return constant


def number_rows(label: str, value: np.ndarray) -> pt.TensorVariable:
    """Make data of a table whose length changes with the model, which a constant's cannot."""
    return _container(number(label, value), (None, *value.shape[1:]))


def is_number(variable: Any) -> bool:
    return hasattr(variable.tag, "number")


def mark_numbers(label: str, value: pt.TensorVariable, bead: pt.TensorVariable) -> None:
    """Mark those that meet the `bead` in a function's graph, which is changed in place."""
    varying = {bead}
    found = []
    for place, node in enumerate(toposort([value])):
        if varying.isdisjoint(node.inputs):
            continue
        varying.update(node.outputs)
        for side, operand in enumerate(node.inputs):
            data = _data_of(operand)
            if data is not None and _is_parameter(node, side, data):
                found.append((node, side, number(f"{label} {place} {side}", data)))
    for node, side, marked in found if len(found) <= _MOST_NUMBERS else ():
        node.inputs[side] = marked


def numbers_as_data(graphs: Sequence[pt.TensorVariable]) -> list[pt.TensorVariable]:
    marked = [x for x in ancestors(graphs) if isinstance(x, Constant) and is_number(x)]
    containers = {x: _container(x, x.data.shape) for x in marked}
    return graph_replace(list(graphs), containers) if marked else [*graphs]


def _container(constant: Constant, shape: tuple[int | None, ...]) -> pt.TensorVariable:
    data = constant.data
    key = constant.tag.number, data.shape, data.tobytes()
    if (container := _containers.get(key)) is None:
        # nutpie needs each to have a name of its own.
        container = pytensor.shared(data, f"number_{uuid.uuid4().hex}", shape=shape)
        container.tag.number = constant.tag.number
        _containers[key] = container
    return container


def _data_of(operand: Any) -> np.ndarray | None:
    """Give the value of a constant that bears no mark, even if it is cast or has its axes moved."""
    if isinstance(operand, pt.TensorConstant):
        return None if is_number(operand) or hasattr(operand.tag, "cell") else operand.data
    op = operand.owner and operand.owner.op
    is_cast = isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Cast)
    if not (is_cast or isinstance(op, DimShuffle)):
        return None
    if (data := _data_of(operand.owner.inputs[0])) is None:
        return None
    if is_cast:
        return data.astype(operand.dtype)
    return data.transpose([*op.shuffle, *op.drop]).reshape(operand.type.shape)


def _is_parameter(node: Apply, side: int, data: np.ndarray) -> bool:
    """Tell a parameter from an index, and from what PyTensor simplifies by, such as an exponent."""
    if data.dtype.kind not in "iuf" or not (data.any() and np.isfinite(data).all()):
        return False
    if not isinstance(node.op, Elemwise):
        return data.dtype == np.float64
    operation = node.op.scalar_op
    if data.dtype.kind != "f" and type(operation).__module__ == ps.math.__name__:
        return False  # a special function's order
    is_double = any(x.dtype == "float64" for x in node.inputs)
    is_double &= node.outputs[0].dtype in ("float64", "bool")
    if not is_double or (isinstance(operation, ps.Pow) and side == 1):
        return False
    is_factor = isinstance(operation, ps.Mul) or (isinstance(operation, ps.TrueDiv) and side == 1)
    return is_factor or bool(np.any(abs(data) != 1))
