"""Calling our kernels from a PyTensor graph that numba compiles."""

from collections.abc import Callable
from functools import cache
from typing import Any

from pimc_sampler._jit import internals
from pimc_sampler._jit.decorators import helper, in_python


@cache
def caller_of(kernel: Any, ndims: tuple[int, ...]) -> tuple[Callable[..., Any], str]:
    """Wrap `kernel` to take a tuple of contiguous float64 arrays. Give its cache key too."""
    if internals.uses("names"):
        return internals.linkage.by_name(kernel, ndims)
    return helper(lambda arrays: kernel(*arrays)), f"{in_python(kernel).__qualname__}{ndims}"


def for_linking(graph: Any) -> Any:
    """PyTensor's compiled function, as the one caller that we give it should see it."""
    return internals.linkage.unwrapped(graph) if internals.uses("pipelines") else graph
