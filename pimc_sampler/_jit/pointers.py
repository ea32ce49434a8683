"""Raw addresses inside compiled code.

The integrator reaches a model through the address of a C function. It is thus compiled once,
not once for each model.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

# What a model function returns on success. After an exception its return value is arbitrary.
SUCCESS = 0x600DF00D
# (address of the ring, address of the result, address of the other inputs' table) -> status
MODEL_SIGNATURE = types.int64(types.int64, types.int64, types.int64)


@intrinsic
def call_model(typing_context: Any, function: Any, ring: Any, result: Any, table: Any) -> Any:
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        pointer = builder.inttoptr(args[0], ir.FunctionType(word, [word] * 3).as_pointer())
        return builder.call(pointer, args[1:])

    return types.int64(types.int64, types.int64, types.int64, types.int64), call


@intrinsic
def as_pointer(typing_context: Any, address: Any) -> Any:
    def cast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), cast
