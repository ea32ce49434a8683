"""Long runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler import _checks
from pimc_sampler._executors import as_executor
from pimc_sampler._memory import available_cores
from pimc_sampler.runs import pools
from pimc_sampler.runs.checkpoint import read_manifest, require_memory
from pimc_sampler.runs.launch import Launch
from pimc_sampler.runs.plan import complete_step, plan
from pimc_sampler.runs.seeds import stored_form


def run(
    step: Any,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_seconds: float = 60,
    executor: Any = None,
    keep_beads: bool = True,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Any:
    """Sample as `pm.sample` does, with the same draws for a seed, but able to resume.

    Parameters
    ----------
    step
        A step method, or a list of them. PyMC chooses for the variables that they leave.
    draws, tune, progressbar, model
        As for `pm.sample`.
    chains, cores
        By default up to 4 cores, and a chain for each but at least 2.
    random_seed
        A number or a `Generator`. If None, a checkpoint keeps the seed that was drawn.
    checkpoint
        A folder. The same call resumes, a larger `draws` extends, and a finished run loads.
    checkpoint_seconds
        The most work that a `kill -9` can cost.
    executor
        A `concurrent.futures` executor or a Dask `Client`, which then replaces `cores`.
    keep_beads
        False stores only observables and statistics.

    Returns
    -------
    A trace, like that of `pm.sample`.
    """
    with launched(
        step, draws, tune, chains, cores, random_seed,
        checkpoint, checkpoint_seconds, executor, keep_beads, model,
    ) as launch:  # fmt: skip
        return launch.finish(progressbar)


@contextmanager
def launched(
    step: Any,
    draws: int,
    tune: int,
    chains: int | None,
    cores: int | None,
    random_seed: int | np.random.Generator | None,
    checkpoint: str | Path | None,
    checkpoint_seconds: float,
    executor: Any,
    keep_beads: bool,
    model: pm.Model | None,
) -> Iterator[Launch]:
    """A run whose chains have been handed out. Several can be under way at once."""
    draws, tune = _checks.whole("draws", draws), _checks.whole("tune", tune, 0)
    cores = min(4, available_cores()) if cores is None else _checks.whole("cores", cores)
    if checkpoint_seconds != 0:
        _checks.positive("checkpoint_seconds", checkpoint_seconds)
    executor = None if executor is None else as_executor(executor)
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise TypeError(f"checkpoint={checkpoint!r} is not a path. Give a folder's.")
    folder = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
    stored = None if folder is None else read_manifest(folder)
    defaults = {"chains": max(2, cores), "random_seed": np.random.SeedSequence().entropy}
    defaults = defaults if stored is None else stored.settings
    chains = _checks.whole("chains", defaults["chains"] if chains is None else chains)
    seed = defaults["random_seed"] if random_seed is None else random_seed
    seed = seed if random_seed is None else stored_form(seed)

    with pools.COMPILING:
        step, model = complete_step(step, model)
        job, manifest = plan(step, model, draws, tune, chains, seed, bool(keep_beads))
    require_memory(manifest.layout, chains, draws, copies=1 if folder else 2)
    with Launch(job, manifest) as launch:
        if folder is not None:
            with pools.COMPILING:
                launch.claim(folder, model, checkpoint_seconds)
        launch.start(cores, executor)
        yield launch
