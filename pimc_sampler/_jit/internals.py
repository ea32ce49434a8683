"""numba's private names save time in `linkage`. If one is missing, stock numba takes over."""

import os
from importlib import import_module
from typing import Any

import numba

IS_OFF = bool(numba.config.DISABLE_JIT)
# A later numba may keep a name and change its meaning, so it must pass a trial first.
_LAST_TESTED = (0, 68)
# For measuring what each piece saves. See `examples/benchmarks/machinery.py`.
LEFT_OUT = sorted(os.environ.get("PIMC_SAMPLER_WITHOUT", "").split())


def _find_linkage() -> tuple[Any, str | None]:
    if IS_OFF or "internals" in LEFT_OUT:
        return None, None
    try:
        found = import_module("pimc_sampler._jit.linkage")
        found.require_private_names()
        if tuple(numba.version_info.short) > _LAST_TESTED:
            found.pass_a_trial()
    except Exception as error:  # nobody knows how a future numba will differ
        return None, (
            f"numba {numba.__version__} lacks something that pimc-sampler uses to save time "
            f"({type(error).__name__}: {str(error)[:200]}), so stock numba takes over. The results "
            "are the same, to rounding. Compiling takes longer, and so may a liquid's steps. "
            "Upgrade pimc-sampler, or install an earlier numba."
        )
    return found, None


# The module, or None. And if that is not by choice, what users are told.
linkage, NOTICE = _find_linkage()


def uses(piece: str) -> bool:
    """Whether that piece, which needs the private names, is in use."""
    return linkage is not None and piece not in LEFT_OUT
