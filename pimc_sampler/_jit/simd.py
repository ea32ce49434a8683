"""Several numbers that compiled code treats as one, with the processor's vector instructions.

LLVM does not vectorise a short loop that adds to scattered places. With these the loop says so
itself. They take + - * / with each other and with floats. An index counts from an array's first
number, whatever its shape, and is not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model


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


def _define(instruction: str, *operations: Any) -> None:
    def generic(self: Any, args: Any, keywords: Any) -> Any:
        kinds = set(args) - {types.float64}
        is_ours = len(args) == 2 and len(kinds) == 1 and isinstance(min(kinds), _Vector)
        return kinds.pop()(*args) if is_ours else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (_widened(builder, x, signature.return_type.llvm) for x in args)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for operation in operations:
        infer_global(operation)(type("Typing", (AbstractTemplate,), {"generic": generic}))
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
    @intrinsic
    def load(typing_context: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, kind), align=8)

        return kind(array, types.int64), generate

    return load


load_4 = _loader(_Vector(4))
load_8 = _loader(_Vector(8))


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=8)

    return types.none(array, types.int64, vector), generate


@intrinsic
def zeros_like(typing_context: Any, vector: Any) -> Any:
    return vector(vector), lambda *_: vector.llvm(None)


@intrinsic
def root(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(vector.llvm, [vector.llvm])
        name = f"llvm.sqrt.v{vector.width}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return vector(vector), generate


@intrinsic
def unless_negative(typing_context: Any, test: Any, vector: Any) -> Any:
    """`vector`, with zeros where `test` is below zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = vector.llvm(None)
        return builder.select(builder.fcmp_ordered("<", args[0], zeros), zeros, args[1])

    return vector(test, vector), generate


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Of a vector or a float. Even and odd powers are summed apart, which halves the latency."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def horner(point: Any, terms: list[Any]) -> Any:
            total = terms[-1]
            for term in reversed(terms[:-1]):
                product = builder.fmul(total, point, flags=["contract"])
                total = builder.fadd(product, term, flags=["contract"])
            return total

        terms = cgutils.unpack_tuple(builder, args[1])
        terms = [_widened(builder, term, args[0].type) for term in terms]
        square = builder.fmul(args[0], args[0])
        return horner(args[0], [horner(square, terms[::2]), horner(square, terms[1::2])])

    return x(x, coefficients), generate
