"""Several numbers that compiled code treats as one, with the processor's vector instructions.

LLVM does not vectorise a short loop that adds to scattered places. With these the loop says so
itself. They take + - * / with each other and with floats. An index counts from an array's first
number, whatever its shape, and is not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from pimc_sampler._jit.decorators import compiled_as


class Vector(np.ndarray):
    """A SIMD vector for when numba is switched off. Like a number, it is not changed in place."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc]
        return self - other


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        self.llvm = ir.VectorType(ir.DoubleType(), width)
        super().__init__(f"vector{width}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _widened(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    first = builder.insert_element(kind(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))


def _result_type(typing_context: Any) -> Callable[[Any, Any], Any]:
    def of(left: Any, right: Any) -> Any:
        kinds = {left, right} - {types.float64}
        return kinds.pop() if len(kinds) == 1 and isinstance(min(kinds), _Vector) else None

    return of


def _define(instruction: str, *operations: Any) -> None:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (_widened(builder, x, signature.return_type.llvm) for x in args)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for operation in operations:
        type_callable(operation)(_result_type)
        for pair in ((_Vector, _Vector), (_Vector, types.Float), (types.Float, _Vector)):
            lower_builtin(operation, *pair)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), kind.llvm.as_pointer())


def _loader(kind: _Vector) -> Any:
    def _load(typing_context: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, kind), align=8)

        return kind(array, types.int64), generate

    @compiled_as(_load)
    def load(array: np.ndarray, index: int) -> Vector:
        return array.flat[index : index + kind.width].view(Vector)

    return load


load_4 = _loader(_Vector(4))
load_8 = _loader(_Vector(8))


def _store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=8)

    return types.none(array, types.int64, vector), generate


@compiled_as(_store)
def store(array: np.ndarray, index: int, vector: Vector) -> None:
    array.flat[index : index + len(vector)] = vector


@compiled_as(lambda typing_context, vector: (vector(vector), lambda *_: vector.llvm(None)))
def zeros_like(vector: Vector) -> Vector:
    return np.zeros_like(vector)


def _root(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(vector.llvm, [vector.llvm])
        name = f"llvm.sqrt.v{vector.width}f64"
        return builder.call(builder.module.declare_intrinsic(name, fnty=kind), args)

    return vector(vector), generate


@compiled_as(_root)
def root(vector: Vector) -> Any:
    return np.sqrt(vector)


def _unless_negative(typing_context: Any, test: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = vector.llvm(None)
        return builder.select(builder.fcmp_ordered("<", args[0], zeros), zeros, args[1])

    return vector(test, vector), generate


@compiled_as(_unless_negative)
def unless_negative(test: Vector, vector: Vector) -> Vector:
    return np.where(test < 0, 0.0, vector).view(Vector)


def _horner(builder: Any, point: Any, terms: list[Any]) -> Any:
    total = terms[-1]
    for term in reversed(terms[:-1]):
        product = builder.fmul(total, point, flags=["contract"])
        total = builder.fadd(product, term, flags=["contract"])
    return total


def _polynomial_by(in_halves: bool) -> Any:
    def _polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            point, packed = args
            terms = [builder.extract_value(packed, k) for k in range(len(coefficients))]
            terms = [_widened(builder, term, point.type) for term in terms]
            if in_halves:
                square = builder.fmul(point, point)
                terms = [_horner(builder, square, terms[first::2]) for first in (0, 1)]
            return _horner(builder, point, terms)

        return x(x, coefficients), generate

    @compiled_as(_polynomial)
    def polynomial(x: Any, coefficients: tuple[float, ...]) -> Any:
        return sum(factor * x**power for power, factor in enumerate(coefficients))

    return polynomial


# Of a vector or a float, with the constant term first.
horner = _polynomial_by(in_halves=False)
# Even and odd powers are summed apart, which halves the latency.
polynomial = _polynomial_by(in_halves=True)
