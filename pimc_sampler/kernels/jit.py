"""The ways in which this package calls numba, and the keys of its caches."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from numba import njit

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def source_key(*files: str | Path) -> str:
    """Covers `files`, and the modules of this package, which all compiled code calls into."""
    digest = hashlib.sha256(version("rocket-fft").encode())
    for path in (*sorted(Path(__file__).parent.glob("*.py")), *map(Path, files)):
        digest.update(path.read_bytes())
    return digest.hexdigest()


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
