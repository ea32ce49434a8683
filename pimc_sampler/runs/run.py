"""Long runs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from joblib import cpu_count

from pimc_sampler import _calls, _checks
from pimc_sampler.analysis.arviz_compat import group
from pimc_sampler.runs import pools
from pimc_sampler.runs.checkpoint import read_manifest, require_memory
from pimc_sampler.runs.job import complete_step, plan
from pimc_sampler.runs.launch import Launch
from pimc_sampler.runs.request import Request, checked_chains, most_calls, stored_form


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
    max_calls: int | None = None,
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
    max_calls
        The most true evaluations of one structure that this call may make. The trace then holds
        the draws so far, and a warning forecasts the calls that are left.

    Returns
    -------
    A trace, like that of `pm.sample`.
    """
    request = Request(draws, tune, chains, cores, random_seed, checkpoint, executor, progressbar)
    request = replace(request, checkpoint_seconds=checkpoint_seconds, model=model)
    request = replace(request, keep_beads=bool(keep_beads))
    idata = None
    counting = _calls.counting(most_calls(max_calls))
    with counting, suppress(_calls.OutOfCalls), launched(step, request) as launch:
        idata = launch.finish()
    remedy = "Raise it, and give a checkpoint= from which the same call can resume."
    if idata is None:
        raise ValueError(f"{max_calls=} has ended the run before its first draw. {remedy}")
    if launch.is_cut_short:
        sizes = group(idata, "posterior").sizes
        left = launch.calls[1] * (draws / sizes["draw"] - 1)
        text = (
            f"{max_calls=} has ended the run after {sizes['draw']} draws in {sizes['chain']} "
            f"chains, and {draws=} needs about {_checks.roughly(left)} more calls. {remedy}"
        )
        warnings.warn(text, stacklevel=2)
    return idata


@contextmanager
def launched(step: Any, request: Request) -> Iterator[Launch]:
    """A run whose chains have been handed out. Several can be under way at once."""
    draws = _checks.whole("draws", request.draws)
    tune = _checks.whole("tune", request.tune, 0)
    cores = min(4, cpu_count()) if request.cores is None else request.cores
    cores = _checks.whole("cores", cores)
    if request.checkpoint_seconds != 0:
        _checks.positive("checkpoint_seconds", request.checkpoint_seconds)
    executor = None if request.executor is None else _checks.as_executor(request.executor)
    folder = request.folder
    stored = None if folder is None else read_manifest(folder)
    defaults = {"chains": max(2, cores), "random_seed": np.random.SeedSequence().entropy}
    defaults = defaults if stored is None else stored.settings
    chains = defaults["chains"] if request.chains is None else request.chains
    chains = checked_chains(chains)
    given = request.random_seed
    seed = defaults["random_seed"] if given is None else stored_form(given)

    with pools.COMPILING:
        step, model = complete_step(step, request.model)
        job, manifest = plan(step, model, draws, tune, chains, seed, request.keep_beads)
    if request.starts:
        job.starts = list(islice(cycle(request.starts), chains))
    require_memory(manifest.layout, chains, draws, copies=1 if folder else 2)
    with Launch(job, manifest, request) as launch:
        if folder is not None:
            with pools.COMPILING:
                launch.claim(folder, model)
        launch.learn()
        launch.start(cores, executor)
        yield launch
