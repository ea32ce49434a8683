"""The ways in which this package calls numba."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

from pimc_sampler.kernels.source_key import source_key

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}


def entry(function: Callable[..., Any]) -> Any:
    """Called from Python, and kept on disk between runs where that is possible."""
    compiled = njit(nogil=True, fastmath=False, **_COMMON)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # there is no folder to write to
        return compiled
    # numba's own stamp covers the function's file, but none that it calls into.
    modules = map(inspect.getmodule, function.__globals__.values())
    called = [x.__file__ for x in modules if x and x.__name__.startswith("pimc_sampler.")]
    folders = {Path(str(file)).parent for file in (function.__code__.co_filename, *called)}
    neighbours = sorted(path for folder in folders for path in folder.glob("*.py"))
    compiled._cache._cache_file._source_stamp = source_key(*neighbours)
    return compiled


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
