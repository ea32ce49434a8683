"""A folder of its own for each copy of a calculator that works through files."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pimc_sampler.forces.calculators.wrappers import held_by, is_running_program

_MARK = "pimc-worker-"
# Enough for basis sets and kernels, and too little for a folder of results.
_MOST_BYTES = 2**26
_WRITERS = ("write_input", "write_inputfiles", "prepare_input_files")
# ASE's calculators that open files by their bare names.
_IN_CURRENT_FOLDER = ("Amber", "Turbomole")


def bound_to_cwd(calculator: Any) -> str | None:
    """Give the name of a calculator that cannot be given a folder of its own, or else None."""
    names = (x.__name__ for x in type(calculator).__mro__)
    return next((name for name in names if name in _IN_CURRENT_FOLDER), None)


def give_own_folders(calculators: Iterable[Any], since: float) -> None:
    """Calculators that shared a folder still do. What changed `since` then is their output."""
    folders: dict[Path, Path] = {}
    for calculator in {id(x): x for x in calculators}.values():
        writes = any(hasattr(calculator, method) for method in _WRITERS)
        # CASTEP's has a private one, and takes any other name for a keyword of its input.
        attribute = "directory" if hasattr(calculator, "directory") else "_directory"
        old = getattr(calculator, attribute, None)
        if (writes or _has_program_with_files(calculator)) and isinstance(old, str | Path):
            if (home := Path(old).absolute()) not in folders:
                folders[home] = _copy_of(home, since)
            # CP2K allows a path only 80 characters.
            is_short = not (writes or Path(old).is_absolute())
            new = os.path.relpath(folders[home]) if is_short else folders[home]
            with contextlib.suppress(AttributeError):  # then the consistency checks notice
                setattr(calculator, attribute, type(old)(new))


def _has_program_with_files(calculator: Any) -> bool:
    """CP2K keeps running, and names its input and its wave functions by the calculator's label."""
    has_label = bool(getattr(calculator, "prefix", None))
    return has_label and any(map(is_running_program, held_by(calculator)))


def _copy_of(home: Path, since: float) -> Path:
    """Copy a folder, if possible beside `home`, so that a path like ../pseudo still leads there."""
    home.mkdir(parents=True, exist_ok=True)
    is_beside = home != Path.cwd() and os.access(home.parent, os.W_OK)
    place, prefix = (home.parent, f"{home.name}-{_MARK}") if is_beside else (home, _MARK)
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=place))
    room = _MOST_BYTES
    entries = [x for x in home.iterdir() if _MARK not in x.name]
    for entry in sorted(entries, key=_size):
        with contextlib.suppress(OSError):  # another process may be at work there
            if entry.is_dir():
                if all(x.lstat().st_mtime < since for x in (entry, *entry.iterdir())):
                    (folder / entry.name).symlink_to(entry, target_is_directory=True)
            elif entry.is_file() and (room := room - _size(entry)) >= 0:
                shutil.copy2(entry, folder)
    return folder


def _size(path: Path) -> int:
    with contextlib.suppress(OSError):
        return path.stat().st_size
    return 0
