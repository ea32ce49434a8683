"""Keeping compiled code on disk, under names that say what it was made from.

numba's own stamp covers a function's file, but none that it calls into. And numba numbers its
files, so that after a full disk an index can point at old code. A key in the name prevents both.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from pimc_sampler._jit import internals

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from pimc_sampler([\w.]*) import (?:\(([^)]*)\)|(.*))", re.MULTILINE)


@cache
def _compiler_key() -> str:
    settings = [numba.config.CPU_NAME, numba.config.CPU_FEATURES, int(numba.config.OPT)]
    processor = [binding.get_process_triple(), binding.get_host_cpu_name()]
    pieces = [internals.linkage is None, internals.LEFT_OUT]
    return str([numba.__version__, version("rocket-fft"), settings, processor, pieces])


@cache
def _imported_by(path: Path) -> list[Path]:
    found = []
    for package, *names in _IMPORT.findall(path.read_text("utf-8")):
        place = _ROOT.joinpath(*package.split("."))
        found += [place, *(place / name for name in re.findall(r"\w+", " ".join(names)))]
    return [file for place in found if (file := place.with_suffix(".py")).is_file()]


@cache
def source_key(*files: str) -> str:
    """Covers `files`, all that they import from this package, the compiler and the processor."""
    sources = [*map(Path, files), *sorted(Path(__file__).parent.glob("*.py"))]
    for path in sources:
        sources += [file for file in dict.fromkeys(_imported_by(path)) if file not in sources]
    digest = hashlib.sha256(_compiler_key().encode())
    for path in sources:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def put_key_in_name(function: Callable[..., Any], key: str) -> None:
    """numba names its files after the function."""
    function.__qualname__ = f"{function.__name__}_{key[:20]}"


def lacks_file(function: Any) -> bool:
    """Whether a numba function with a key in its name has a folder, and no code there yet."""
    folder = function.stats.cache_path
    pattern = f"*{function.py_func.__qualname__}-*.nbc"
    return folder is not None and not any(Path(folder).glob(pattern))
