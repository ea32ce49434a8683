"""Raw addresses let a kernel reach any model's C function, and so be compiled only once."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from pimc_sampler._jit.decorators import C_FUNCTION, compiled_as

# What a model's function returns on success. After an exception its return value is arbitrary.
SUCCESS = 0x600DF00D


def _call_address(typing_context: Any, function: Any, first: Any, second: Any, third: Any) -> Any:
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        pointer = builder.inttoptr(args[0], ir.FunctionType(word, [word] * 3).as_pointer())
        return builder.call(pointer, args[1:])

    return types.int64(types.int64, types.int64, types.int64, types.int64), call


@compiled_as(_call_address)
def call_address(function: int, first: int, second: int, third: int) -> int:
    """A model's function takes the addresses of the ring, the result, and its other inputs."""
    return C_FUNCTION(int(function))(int(first), int(second), int(third))


def _as_pointer(typing_context: Any, address: Any) -> Any:
    def cast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), cast


@compiled_as(_as_pointer)
def as_pointer(address: int) -> Any:
    return ctypes.c_void_p(int(address))


def _bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@compiled_as(lambda typing_context, value: (types.int64(types.float64), _bitcast))
def bits_of(value: float) -> Any:
    return np.float64(value).view(np.int64)


@compiled_as(lambda typing_context, bits: (types.float64(types.int64), _bitcast))
def float_of(bits: int) -> Any:
    return np.int64(bits).view(np.float64)
