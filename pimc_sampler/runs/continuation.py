"""Whether a call may continue a stored run, which an earlier release may have begun.

The model and the user's settings must be the same. Options, statistics and auxiliary variables may
have come or gone since, and the run keeps the layout that it started with.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pimc_sampler import _migrations, _names
from pimc_sampler.runs.checkpoint import Manifest
from pimc_sampler.runs.files import foreign
from pimc_sampler.runs.layout import Layout, is_users
from pimc_sampler.runs.probes import Probes


def require_same_run(folder: Path, stored: Manifest, asked: Manifest, probes: Probes) -> None:
    refuse = partial(foreign, folder)
    for name, value in asked.settings.items():
        if not _migrations.settings_agree(stored.settings.get(name, value), value):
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


def _variables(layout: Layout) -> list[dict[str, Any]]:
    return [field for field in layout.fields if is_users(field)]


def _close(old: Any, new: Any) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, 1e-12, 0.0, True)
