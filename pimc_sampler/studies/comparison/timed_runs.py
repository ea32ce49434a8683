"""One sampler on one core, with its time split into compilation, warm-up and sampling."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from pimc_sampler._pymc_compat import nutpie_is_finished, nutpie_low_rank
from pimc_sampler.analysis.arviz_compat import group
from pimc_sampler.sampler.protocol import describe


class TimeUp(Exception):
    """The run met its time limit."""


@dataclass(frozen=True)
class RunLength:
    draws: int
    tune: int | None
    chains: int
    random_seed: int | None
    seconds: float


@dataclass(frozen=True)
class TimedRun:
    idata: Any
    compile_time: float
    warmup_time: float
    sampling_time: float


def with_pymc(make_step: Callable[[], Any] | None, budget: RunLength, model: pm.Model) -> TimedRun:
    """`make_step=None` is PyMC's NUTS as `pm.sample` sets it up.

    Some samplers compile lazily, so all up to the end of the first draw counts as compilation. Ours
    do not, and their first draw, which finds the well, counts as warm-up.
    """
    began = time.perf_counter()
    spent = [0.0, 0.0]
    first = last = 0.0

    def clock(trace: Any, draw: Any) -> None:
        nonlocal first, last
        now = time.perf_counter()
        if first:
            spent[draw.tuning] += now - last
        first = first or now
        last = now
        if now - first > budget.seconds:
            raise TimeUp

    def timed_step() -> Any:
        step = make_step and make_step()
        for method in flatten_steps(step) if isinstance(step, BlockedStep | CompoundStep) else ():
            if describe(method).springs is not None:
                method.step = partial(start_clock, method)
        return step

    def start_clock(method: Any, point: Any) -> Any:
        nonlocal first, last
        del method.step
        if not first:
            first = last = time.perf_counter()
        return method.step(point)

    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with model:
            idata = pm.sample(
                budget.draws,
                tune=1000 if budget.tune is None else budget.tune,
                chains=budget.chains,
                cores=1,
                step=timed_step(),
                nuts_sampler="pymc",
                random_seed=budget.random_seed,
                callback=clock,
                progressbar=False,
                compute_convergence_checks=False,
            )
    finally:
        logger.setLevel(level)
    return TimedRun(idata, first - began, spent[True], spent[False])


def with_nutpie(low_rank: bool, budget: RunLength, model: pm.Model) -> TimedRun:
    """nutpie does not time its warm-up, so its time is split by the count of gradients."""
    import nutpie

    options = nutpie_low_rank(nutpie) if low_rank else {}
    began = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    started = time.perf_counter()
    sampler = nutpie.sample(
        compiled,
        draws=budget.draws,
        tune=budget.tune,
        chains=budget.chains,
        cores=1,
        seed=budget.random_seed,
        progress_bar=False,
        blocking=False,
        **options,
    )
    try:
        while not nutpie_is_finished(sampler):
            if time.perf_counter() - started > budget.seconds:
                raise TimeUp
            time.sleep(0.002)
    except BaseException:
        sampler.cancel()
        raise
    elapsed = time.perf_counter() - started
    idata = sampler.wait()
    warm, rest = (
        float(group(idata, name)["n_steps"].sum()) if group(idata, name) else 0.0
        for name in ("warmup_sample_stats", "sample_stats")
    )
    share = warm / (warm + rest)
    return TimedRun(idata, started - began, elapsed * share, elapsed * (1 - share))
