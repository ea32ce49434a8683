"""Whether a call may continue a stored run, which an earlier release may have begun.

The model and the user's settings must be the same. Options, statistics and auxiliary variables may
have come or gone since, and the run keeps the layout that it started with.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pimc_sampler import _names
from pimc_sampler.runs.checkpoint import Manifest
from pimc_sampler.runs.files import foreign
from pimc_sampler.runs.layout import Layout, is_users
from pimc_sampler.runs.probes import Probes


def require_same_run(folder: Path, stored: Manifest, asked: Manifest, probes: Probes) -> None:
    refuse = partial(foreign, folder)
    for name, value in asked.settings.items():
        if not _agrees(stored.settings.get(name, value), value):
            raise refuse(f"a run with {name}={stored.settings.get(name)}, not {name}={value}")
    for key in sorted(stored.constants.keys() | asked.constants.keys()):
        old = stored.constants.get(key)
        new = asked.constants.get(key)
        if _names.AUXILIARY in key:
            continue
        if old is None or new is None or not _close(old, new):
            raise refuse(f"another model: its {key.split('/', 1)[1]!r} differs")
    if _variables(stored.layout) != _variables(asked.layout):
        raise refuse("another model: it records other variables")
    if not probes.match(stored.probes):
        raise refuse("another model: its potential, start or observables give other values")


def columns_of(stored: Layout, asked: Layout) -> list[int | None]:
    """Where each stored field is in a record of today's. None if it is no longer made."""
    unused: list[Any] = list(asked.fields)
    columns: list[int | None] = []
    for field in stored.fields:
        columns.append(index := unused.index(field) if field in unused else None)
        if index is not None:
            unused[index] = None  # several step methods may report under one name
    return columns


def _agrees(old: Any, new: Any) -> bool:
    """Equal, but for options that did not exist when `old` was stored."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(key in new and _agrees(value, new[key]) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_agrees, old, new))
    return bool(old == new)


def _variables(layout: Layout) -> list[dict[str, Any]]:
    return [field for field in layout.fields if is_users(field)]


def _close(old: Any, new: Any) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, 1e-12, 0.0, True)
