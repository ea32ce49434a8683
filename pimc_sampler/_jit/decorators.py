"""The ways in which a function becomes a kernel."""

import contextlib
import ctypes
import math
from collections.abc import Callable
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from pimc_sampler._jit import internals
from pimc_sampler._jit.caching import put_key_in_name, source_key
from pimc_sampler._jit.signatures import signature_of

# The signature of every C function here: three addresses or sizes go in, and a number comes out.
C_FUNCTION = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)
C_SIGNATURE = numba.int64(numba.int64, numba.int64, numba.int64)
# Compiled code gets infinity or NaN from these, where Python's `math` would raise.
_LENIENT = {"exp": np.exp, "expm1": np.expm1, "log": np.log, "sqrt": np.sqrt, "sinh": np.sinh}
_callbacks: set[Any] = set()


def _kernel(
    function: Callable[..., Any], is_entry: bool = False, allocates: bool = True, **options: Any
) -> Any:
    if internals.IS_OFF:
        if function.__globals__.get("math") is math:
            function.__globals__["math"] = SimpleNamespace(**vars(math) | _LENIENT)
        return np.errstate(all="ignore")(function) if is_entry else function
    options = {"error_model": "numpy", "fastmath": False} | options
    if internals.linkage:
        options |= internals.linkage.options_for(is_entry, allocates, internals.uses("pipelines"))
    if is_entry:
        put_key_in_name(function, source_key(function.__code__.co_filename))
        with contextlib.suppress(RuntimeError):  # there may be no folder to write to
            return numba.njit(function, cache=True, nogil=True, **options)
    return numba.njit(function, nogil=is_entry, **options)


# Called from Python, and kept on disk between runs.
entry: Callable[..., Any] = partial(_kernel, is_entry=True)
# Called from compiled code alone.
helper: Callable[..., Any] = _kernel
# The body of a loop that LLVM must vectorise.
inlined: Callable[..., Any] = partial(_kernel, forceinline=True)
# These allocate nothing, and so skip the reference counts, which for a short ring rival the work.
# They must not return an array.
in_place: Callable[..., Any] = partial(_kernel, allocates=False)
entry_in_place: Callable[..., Any] = partial(entry, allocates=False)
# For a loop with a sum, which vectorises only if it is reordered. NaN still propagates.
summing: Callable[..., Any] = partial(in_place, fastmath={"reassoc", "contract"})


def callback(function: Callable[[int, int, int], int]) -> Any:
    """An entry that compiled code reaches by its address, and so need not be compiled with."""
    _callbacks.add(kernel := entry(function))
    return kernel


def compiled_as(definition: Callable[..., Any]) -> Callable[[Any], Any]:
    """An intrinsic. The function that this decorates says what it does, and runs without numba."""
    return lambda function: function if internals.IS_OFF else intrinsic(definition)


def in_python(kernel: Any) -> Any:
    return getattr(kernel, "py_func", kernel)


def c_function(function: Callable[..., int], is_cached: bool) -> Any:
    """Compile a C function, whose `address` is good for as long as the result lives."""
    options = {"pipeline_class": internals.linkage.SelfContained} if internals.linkage else {}
    compile_it = partial(numba.cfunc, C_SIGNATURE, error_model="numpy", **options)
    with contextlib.suppress(OSError):  # a full disk
        return compile_it(cache=is_cached)(function)
    return compile_it()(function)


class PythonCallback:
    """A Python function that has an `address`, as a `c_function` does."""

    def __init__(self, function: Callable[[int, int, int], int]) -> None:
        self._wrapped = C_FUNCTION(function)
        self.address = ctypes.cast(self._wrapped, ctypes.c_void_p).value or 0


@cache
def _as_c_function(kernel: Any) -> Any:
    if internals.IS_OFF:
        return PythonCallback(kernel)
    return c_function(kernel.py_func, kernel.stats.cache_path is not None)


def address_of(kernel: Any) -> int:
    """Give the address of a kernel that was compiled as a `callback`."""
    return _as_c_function(kernel).address


@cache
def unchecked(kernel: Any) -> Callable[..., Any]:
    """Skip an entry's slow check of its arguments' types, which must then be as annotated."""
    if not hasattr(kernel, "get_overload"):
        return kernel
    load(kernel)
    return kernel.get_overload(signature_of(kernel.py_func))


def load(kernel: Any) -> None:
    """Compile an entry now, or read it from the disk."""
    if kernel in _callbacks:
        address_of(kernel)
        return
    with contextlib.suppress(OSError):  # on a full disk, it has been compiled all the same
        kernel.compile(signature_of(kernel.py_func))
