"""Whether a graph is continuous, with its true gradient, judged from its Ops alone.

The answer errs towards no: an Op that is not listed may be discontinuous. Where a value stops being
finite, as a logarithm's does, the sampler finds out by itself.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pimc_sampler.graphs.notes import Note, noted

# Ops go by the names of their classes, which move between modules.
_RATIONAL = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Reciprocal", "Sqr", "Pow", "Cast", "Identity"}
_KINKED = {"Abs", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip", "Max", "Min"}
_EXPONENTIAL = {"Exp", "Exp2", "Expm1", "Sigmoid", "Softplus", "Softmax", "LogSoftmax"}
_LOGARITHMIC = {"Log", "Log2", "Log10", "Log1p", "Log1mexp"}
_CIRCULAR = {"Sin", "Cos", "Tan", "ArcSin", "ArcCos", "ArcTan", "Deg2Rad", "Rad2Deg"}
_HYPERBOLIC = {"Sinh", "Cosh", "Tanh", "ArcSinh", "ArcCosh", "ArcTanh"}
_SPECIAL = {"Sqrt", "Erf", "Erfc", "Erfcx", "I0", "I1", "J0", "J1"}
_OF_MATRICES = {"Det", "LevelTrace", "Exponential"}
_ANALYTIC = _EXPONENTIAL | _LOGARITHMIC | _CIRCULAR | _HYPERBOLIC | _SPECIAL | _OF_MATRICES
# These only pick, add or multiply entries. An index or condition that varies is caught before.
_PICKING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "Switch"}
_SETTING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Alloc", "AllocDiag"}
_SHAPING = {"DimShuffle", "Reshape", "JoinDims", "SplitDims"}
_JOINING = {"Join", "Split", "MakeVector", "StackRows"}
_SUMMING = {"Sum", "Prod", "CumOp", "Dot", "Einsum", "PairDots", "EwaldSum"}
_COPYING = {"Second", "ViewOp", "Note", "DeepCopyOp", "TensorFromScalar", "ScalarFromTensor"}
_CHECKING = {"SpecifyShape", "Assert", "CheckAndRaise", "CheckParameterValue"}
_ARRANGING = _PICKING | _SETTING | _SHAPING | _JOINING | _SUMMING | _COPYING | _CHECKING
# The inputs that matter, if not all do. A pair enters an Ewald sum's list with no energy or force.
_MATTERING = {"Second": slice(1, None), "EwaldSum": slice(2)}
_ORDERING = {"LT", "LE", "GT", "GE", "Shape", "Shape_i"}
_NEVER_NEGATIVE = {"Sqr", "Sqrt", "Abs", "Exp", "Cosh", "Sigmoid", "Softplus"}
_KEEPING_SIGN = {"Add", "Mul", "TrueDiv", "Reciprocal", "Sum", "DimShuffle", "Cast", "Pow"}
_FOLDS: Any = {"Sub": np.subtract, "Neg": np.negative, "DimShuffle": np.squeeze, "Cast": np.asarray}
_ROUNDED_STEPS = {"Sigmoid", "Softplus", "Tanh", "ArcTan", "Erf", "Erfc"}
_OWN_MODULES = ("pytensor.", "pymc.", "pimc_sampler.")


class _Shape(NamedTuple):
    """The zeros and signs of a value, which could make a jump later, as in x / |x|."""

    kink: bool = False
    pole: bool = False
    two_sided_pole: bool = False


def mark_discontinuity(variable: pt.TensorVariable, reason: str) -> pt.TensorVariable:
    """Mark a variable whose discontinuities are known, and are judged elsewhere."""
    return noted(variable, reason)


def is_continuous(value: Any, wrt: pt.TensorVariable, ignoring: Collection[str] = ()) -> bool:
    """Variables that were marked with one of the reasons in `ignoring` count as continuous."""
    shapes: dict[Any, _Shape | None] = {wrt: _Shape()}  # None if in doubt
    for node in toposort([value]):
        name = kind_of(node)
        inputs = node.inputs[_MATTERING.get(name, slice(None))]
        varying = [shapes[x] for x in inputs if x in shapes]
        if not varying or name in ("Shape", "Shape_i"):
            continue
        sound = [shape for shape in varying if shape is not None]
        shape = _shape_after(node, name, sound, shapes) if len(sound) == len(varying) else None
        for output in node.outputs:
            is_real = getattr(output.type, "dtype", "") == "float64"
            shapes[output] = shape if is_real else None
            if isinstance(node.op, Note) and node.op.content in ignoring:
                shapes[output] = _Shape()
    return shapes.get(value, _Shape()) is not None


def may_be_steep(value: Any) -> bool:
    """Whether it has a function with which users round off a wall or a step, however thinly."""
    return any(kind_of(node) in _ROUNDED_STEPS for node in toposort([value]))


def may_repeat(node: Apply) -> bool:
    """Whether it could be a periodic function of its inputs."""
    name = kind_of(node)
    is_known = any(name in names for names in (_RATIONAL, _KINKED, _ANALYTIC, _ARRANGING))
    return name in ("Sin", "Cos", "Tan") or not (is_known or name in _ORDERING)


def kind_of(node: Apply) -> str:
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    kind = type(op.scalar_op if isinstance(op, Elemwise) else op)
    return kind.__name__ if kind.__module__.startswith(_OWN_MODULES) else ""


def _shape_after(node: Apply, name: str, inputs: list[_Shape], varying: Any) -> _Shape | None:
    kink, pole, two_sided = map(any, zip(*inputs, strict=True))
    if name == "Switch" and node.inputs[0] in varying:
        return None
    if name in _KINKED or name in _ANALYTIC:
        if two_sided:
            return None
    elif name not in _RATIONAL and name not in _ARRANGING:
        return None

    exponent = _constant(node.inputs[1]) if name == "Pow" else None
    if name == "Pow" and exponent is None and two_sided:
        return None
    is_root = name == "Sqrt" or (name == "Pow" and (exponent is None or np.any(exponent % 1)))
    kink = kink or name in _KINKED or bool(is_root and not _is_sum(node.inputs[0]))
    inverts = name == "Pow" and (exponent is None or np.any(exponent < 0))
    divisor = node.inputs[1] if name == "TrueDiv" else node.inputs[0]
    if (name in ("TrueDiv", "Reciprocal", "Tan") or inverts) and divisor in varying:
        pole = True
        two_sided = two_sided or name == "Tan" or not _never_negative(divisor)
    if kink and pole and name in ("Mul", "TrueDiv", "Dot", "Einsum", "Prod") and len(inputs) > 1:
        return None
    even = name == "Sqr" or (exponent is not None and not np.any(exponent % 2))
    return _Shape(kink, pole, two_sided and not even)


def _constant(variable: Any) -> np.ndarray | None:
    """Give a variable's value, if it is a number or simple arithmetic on numbers."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    fold = None if variable.owner is None else _FOLDS.get(kind_of(variable.owner))
    if fold is None:
        return None
    operands = [_constant(x) for x in variable.owner.inputs]
    return None if any(x is None for x in operands) else fold(*operands)


def _is_sum(variable: Any) -> bool:
    """The root of a sum is taken for a distance, which has a kink only at a point."""
    node = variable.owner
    if node is not None and isinstance(node.op, CAReduce):
        shape = node.inputs[0].type.shape
        return any(shape[axis] != 1 for axis in node.op.axis or range(len(shape)))
    return node is not None and kind_of(node) in ("Add", "Dot", "PairDots")


def _never_negative(variable: Any) -> bool:
    pending = [variable]
    while pending:
        variable = pending.pop()
        if (value := _constant(variable)) is not None:
            if np.any(value < 0):
                return False
            continue
        name = "" if variable.owner is None else kind_of(variable.owner)
        if name in _NEVER_NEGATIVE:
            continue
        if name not in _KEEPING_SIGN:
            return False
        inputs = variable.owner.inputs
        if name != "Pow":
            pending += inputs
        elif (exponent := _constant(inputs[1])) is None or np.any(exponent % 2 == 1):
            pending.append(inputs[0])
    return True
