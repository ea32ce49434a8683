"""The ways in which this package calls numba."""

from collections.abc import Callable
from typing import Any

from numba import njit

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}

# Called from Python, and kept on disk between runs.
entry: Callable[..., Any] = njit(cache=True, nogil=True, fastmath=False, **_COMMON)
# Called from compiled code alone. Leaving out the Python wrapper shortens compilation.
helper: Callable[..., Any] = njit(no_cpython_wrapper=True, fastmath=False, **_COMMON)
# The body of a loop that LLVM must vectorise.
inlined: Callable[..., Any] = njit(
    no_cpython_wrapper=True, forceinline=True, fastmath=False, **_COMMON
)
# Allocates nothing, and so can skip the reference counts, which for a short ring rival the work.
in_place: Callable[..., Any] = njit(no_cpython_wrapper=True, fastmath=False, _nrt=False, **_COMMON)
# Likewise, for a loop with a sum, which vectorises only if reordered. NaN still propagates.
summing: Callable[..., Any] = njit(
    no_cpython_wrapper=True, fastmath={"reassoc", "contract"}, _nrt=False, **_COMMON
)
