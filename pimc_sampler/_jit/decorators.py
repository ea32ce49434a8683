"""The ways in which this package calls numba, and the keys of its caches."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numba import njit, types

from pimc_sampler._jit.linkage import ForCallersOnly, SelfContained

# An entry whose arguments have these types, or are numbers, can be compiled before it is called.
Floats1 = Annotated[np.ndarray, types.float64[::1]]
Floats2 = Annotated[np.ndarray, types.float64[:, ::1]]
Floats3 = Annotated[np.ndarray, types.float64[:, :, ::1]]
Integers = Annotated[np.ndarray, types.int64[::1]]
Booleans = Annotated[np.ndarray, types.boolean[::1]]
Words = Annotated[np.ndarray, types.uint64[:, ::1]]
_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Called from compiled code alone. Leaving out the Python wrapper shortens compilation.
_INNER = _COMMON | {"no_cpython_wrapper": True, "pipeline_class": ForCallersOnly}


@cache
def source_key(*files: str | Path) -> str:
    """Covers `files`, and the modules of this package, which all compiled code calls into."""
    digest = hashlib.sha256(version("rocket-fft").encode())
    for path in (*sorted(Path(__file__).parent.glob("*.py")), *map(Path, files)):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _signature_of(kernel: Any) -> tuple[Any, ...]:
    kinds = [x.annotation for x in inspect.signature(kernel.py_func).parameters.values()]
    return tuple(_NUMBERS.get(kind) or kind.__metadata__[0] for kind in kinds)


def load(kernel: Any) -> Any:
    """Compile an entry now, or read it from the disk."""
    kernel.compile(signature := _signature_of(kernel))
    return kernel.overloads[signature]


def is_cached(function: Any) -> bool:
    """Whether its code is kept between runs, for which there must be a folder."""
    return hasattr(function._cache, "_cache_file")


def is_on_disk(kernel: Any) -> bool:
    """Or in memory."""
    if _signature_of(kernel) in kernel.overloads:
        return True
    cache = kernel._cache
    key = cache._index_key(_signature_of(kernel), kernel.targetctx.codegen())
    name = cache._cache_file._load_index().get(key)
    return name is not None and Path(cache._cache_file._data_path(name)).exists()


def address_of(kernel: Any) -> int:
    """That of a `callback`, as a C function."""
    compiled = load(kernel)
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


def callback(function: Callable[..., Any]) -> Any:
    """An entry that compiled code reaches by its address, and so need not be compiled with."""
    return entry(function, no_cfunc_wrapper=False)


def entry(function: Callable[..., Any], **options: Any) -> Any:
    """Called from Python, and kept on disk between runs where that is possible."""
    options = _COMMON | {"pipeline_class": SelfContained} | options
    compiled = njit(nogil=True, fastmath=False, **options)(function)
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


helper: Callable[..., Any] = njit(fastmath=False, **_INNER)
# The body of a loop that LLVM must vectorise.
inlined: Callable[..., Any] = njit(forceinline=True, fastmath=False, **_INNER)
# Allocates nothing, and so can skip the reference counts, which for a short ring rival the work.
in_place: Callable[..., Any] = njit(fastmath=False, _nrt=False, **_INNER)
# Likewise, for a loop with a sum, which vectorises only if reordered. NaN still propagates.
summing: Callable[..., Any] = njit(fastmath={"reassoc", "contract"}, _nrt=False, **_INNER)
