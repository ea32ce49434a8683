"""This script compiles each kernel that its input names, and claims it in the given folder."""

import importlib
import os
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path


def claim(folder: Path, name: str) -> bool:
    """Whether this process is the first to ask for that kernel."""
    try:
        (folder / name).mkdir()
    except OSError:
        return False
    return True


def _serve(folder: Path) -> None:
    # The packages' own modules would import PyMC, which takes as long as a kernel.
    root = Path(__file__).parent.parent
    for path in root.rglob("__init__.py"):
        name = ".".join(path.parent.relative_to(root.parent).parts)
        sys.modules[name] = module_from_spec(ModuleSpec(name, None, is_package=True))
        sys.modules[name].__path__ = [str(path.parent)]
    load = importlib.import_module("pimc_sampler._jit.decorators").load
    for name in map(str.strip, sys.stdin):
        if claim(folder, name):
            module, function = name.rsplit(".", 1)
            load(getattr(importlib.import_module(module), function))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
    os._exit(0)  # tidying up LLVM takes a while, and serves nobody
