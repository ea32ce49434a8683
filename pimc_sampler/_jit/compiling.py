"""Compiling kernels on spare cores, while this process compiles the model's own graphs.

Kernels are the same for all models and are kept on disk, so this happens once for an installation.
Helpers only fill numba's cache. Whatever they leave undone, for any reason, is compiled here.
"""

import contextlib
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from joblib import cpu_count

from pimc_sampler._jit import helper_process, internals
from pimc_sampler._jit.caching import lacks_file
from pimc_sampler._jit.decorators import load

_log = logging.getLogger("pymc.pimc_sampler")
_MOST_HELPERS = 0 if "helpers" in internals.LEFT_OUT else 3
_is_news: ContextVar[bool] = ContextVar("is_news", default=False)


@contextlib.contextmanager
def compiling() -> Iterator["Queue"]:
    """Compile the kernels that are added within this block, and announce a first compilation."""
    _give_notice()
    with contextlib.ExitStack() as stack:
        stack.callback(_is_news.reset, _is_news.set(True))
        queue = Queue(stack)
        yield queue
        queue.finish()


@cache
def _give_notice() -> None:
    if internals.NOTICE:
        warnings.warn(internals.NOTICE, stacklevel=2)


def announce() -> None:
    """Tell the user that code is being compiled, once in each `compiling` block."""
    if _is_news.get():
        _is_news.set(False)
        _log.info("Compiling the sampler for this model. Later runs will start sooner.")


class Queue:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack = stack
        self._missing: dict[str, Any] = {}
        self._helpers: list[Any] = []
        self._claims: Path | None = None

    def add(self, *kernels: Any) -> None:
        for kernel in () if internals.IS_OFF else kernels:
            if not lacks_file(kernel):
                load(kernel)
            elif (name := f"{kernel.__module__}.{kernel.__name__}") not in self._missing:
                announce()
                self._missing[name] = kernel
                with contextlib.suppress(OSError):
                    self._tell_helpers(name)

    def _tell_helpers(self, name: str) -> None:
        """Offer a kernel to the helper processes, of which each kernel may start one more."""
        if len(self._helpers) < min(cpu_count() - 1, _MOST_HELPERS) and _can_start_python():
            self._start_helper()
        for helper in self._helpers:
            helper.stdin.write(f"{name}\n".encode())

    def _start_helper(self) -> None:
        if self._claims is None:
            self._claims = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        helper = subprocess.Popen(
            [sys.executable, "-P", helper_process.__file__, str(self._claims)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        self._helpers.append(self._stack.enter_context(helper))
        self._stack.callback(helper.kill)

    def finish(self) -> None:
        for helper in self._helpers:
            helper.stdin.close()
        for name, kernel in self._missing.items():
            if self._claims is None or helper_process.claim(self._claims, name):
                load(kernel)
        for kernel in self._missing.values():
            while lacks_file(kernel) and any(x.poll() is None for x in self._helpers):
                time.sleep(0.02)
            load(kernel)


def _can_start_python() -> bool:
    """Tell whether `sys.executable` is Python, and not a frozen or an embedding program."""
    return not getattr(sys, "frozen", False) and "python" in Path(sys.executable or "").name.lower()
