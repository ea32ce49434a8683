"""Executors, which run work elsewhere."""

from typing import Any

from pimc_sampler._checks import show


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor={show(executor)} cannot take work. Give a concurrent.futures executor or "
            "a Dask Client."
        )
    return executor
