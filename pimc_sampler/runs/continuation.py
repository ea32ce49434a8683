"""Whether a call may continue a stored run."""

from pathlib import Path
from typing import Any

import numpy as np

from pimc_sampler.runs.checkpoint import Manifest
from pimc_sampler.runs.errors import CheckpointError


def require_same_run(folder: Path, stored: Manifest, asked: Manifest, tolerance: float) -> None:
    def refuse(difference: str) -> CheckpointError:
        return CheckpointError(
            f"checkpoint={str(folder)!r} belongs to {difference}. Repeat the original call, or "
            "give a new folder."
        )

    for name, value in asked.settings.items():
        if stored.settings.get(name) != value:
            raise refuse(f"a run with {name}={stored.settings.get(name)}, not {name}={value}")
    for key in sorted(stored.constants.keys() | asked.constants.keys()):
        old, new = stored.constants.get(key), asked.constants.get(key)
        if old is None or new is None or not _close(old, new, 1e-12, 0.0):
            raise refuse(f"another model: its {key.split('/', 1)[1]!r} differs")
    if stored.layout.fields != asked.layout.fields:
        raise refuse("another model: it records other variables")
    if not _close(stored.probes, asked.probes, tolerance, 1e-4 * tolerance):
        raise refuse("another model: its potential, start or observables give other values")


def _close(old: Any, new: Any, relative: float, absolute: float) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, relative, absolute, True)
