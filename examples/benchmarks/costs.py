"""What a step, a gradient, a second core, a checkpoint and a start cost."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import pymc as pm
from rocket_fft import r2r_fftpack

import pimc_sampler as pimc
from examples.pages import table
from pimc_models import paper_1d, two_level
from pimc_sampler._jit.pointers import call_address

QUIET = {"progressbar": False, "random_seed": 1}
_INSIDE = "with pimc_models.paper_1d.build(128): "
FIRST_DRAW = {
    "PMMLangevin": _INSIDE
    + "pm.sample(1, step=pimc.PMMLangevin(), compute_convergence_checks=False, {})",
    "nutpie": _INSIDE + "pm.sample(1, nuts_sampler='nutpie', compute_convergence_checks=False, {})",
}


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def fastest(*calls: Callable[[], Any], repeats: int = 7) -> np.ndarray:
    """Each call's best time. They take turns, so that all meet the same machine."""
    return np.min([[seconds(call) for call in calls] for _ in range(repeats)], axis=0)


@numba.njit
def _fft_pairs(values: np.ndarray, count: int) -> None:
    axes = np.zeros(1, np.int64)
    for _ in range(count):
        r2r_fftpack(values, values, axes, True, True, 1.0, 1)
        r2r_fftpack(values, values, axes, False, False, 1 / len(values), 1)


@numba.njit
def _gradients(addresses: tuple[int, int, int], beads: np.ndarray, count: int) -> None:
    out = np.empty_like(beads)
    for _ in range(count):
        call_address(addresses[0], beads.ctypes.data, out.ctypes.data, addresses[2])


def warmed_chain(model: pm.Model, draws: int = 200) -> Any:
    """The step's inside, since these parts cannot be timed through the public API."""
    step = pimc.PMMLangevin(model=model)
    point = model.initial_point()
    for _ in range(draws):
        point, _ = step.step(point)
    return step._transition.chain


def steps(sizes: tuple[int, ...]) -> str:
    rows = []
    for n_beads in sizes:
        chain = warmed_chain(paper_1d.build(n_beads))
        count = 1_000_000 // n_beads
        step, ffts = (1e6 / count) * fastest(
            partial(chain.advance, 0.65, 2, count // 2),
            partial(_fft_pairs, chain.beads.copy(), count),
        )
        rows.append([n_beads, f"{step:.1f}", f"{ffts:.1f}", f"{step / ffts:.1f}"])
    return table(["N", "step / µs", "two FFTs / µs", "ratio"], rows)


def levels(sizes: tuple[int, ...]) -> str:
    rows = []
    for n_beads in sizes:
        models = [paper_1d.build(n_beads), two_level.build(n_beads)]
        count = 1_000_000 // n_beads
        with tempfile.TemporaryDirectory() as cache:
            script = f"pimc.PMMLangevin(model=pimc_models.two_level.build({n_beads}))"
            compiling = in_new_python(script, cache)
        chains = [warmed_chain(model) for model in models]
        calls = [partial(_gradients, c.target.addresses, c.beads.copy(), count) for c in chains]
        for model, chain in zip(models, chains, strict=True):
            plain = model.compile_fn(model.dlogp(), point_fn=False, mode="NUMBA").vm.jit_fn
            calls.append(partial(_repeat, plain, chain.beads.copy(), count))
        one, two, plain_one, plain_two = 1e6 / count * fastest(*calls)
        ratios = (two / one, plain_two / plain_one)
        rows.append([n_beads, *(f"{x:.1f}" for x in (one, two, *ratios)), f"{compiling:.0f}"])
    header = ["N", "one level / µs", "two levels / µs", "ratio", "ratio for NUTS", "cold start / s"]
    return table(header, rows)


@numba.njit
def _repeat(function: Any, beads: np.ndarray, count: int) -> None:
    for _ in range(count):
        function(beads)


def parallel(scale: float) -> str:
    large, small = (pimc.PMMLangevin(model=paper_1d.build(n)) for n in (4096, 128))

    def sampling_time(cores: int) -> float:
        idata = pm.sample(
            int(20_000 * scale),
            step=large,
            model=large.description.model,
            chains=cores,
            cores=cores,
            compute_convergence_checks=False,
            **QUIET,
        )
        return idata.posterior.attrs["sampling_time"]

    def run(
        step: Any, draws: int, cores: int = 1, keep_beads: bool = False, **options: Any
    ) -> None:
        draws = int(draws * scale)
        pimc.run(
            step, draws=draws, chains=cores, cores=cores, keep_beads=keep_beads, **QUIET, **options
        )

    def checkpointed(keep_beads: bool) -> None:
        with tempfile.TemporaryDirectory() as folder:
            run(small, 400_000, keep_beads=keep_beads, checkpoint=folder)

    one, two = np.min([[sampling_time(1), sampling_time(2)] for _ in range(3)], axis=0)
    rows = [
        [
            "`pm.sample`, N = 4096: rate of two chains on two cores over one's",
            f"{2 * one / two:.2f}",
        ]
    ]
    for step, n_beads, draws in ((large, 4096, 20_000), (small, 128, 200_000)):
        one, two = fastest(partial(run, step, draws), partial(run, step, draws, 2), repeats=3)
        rows.append([f"`run`, N = {n_beads}: the same", f"{2 * one / two:.2f}"])
    for keep in (False, True):
        plain, saved = fastest(
            partial(run, small, 400_000, keep_beads=keep), partial(checkpointed, keep), repeats=3
        )
        label = f"`run(keep_beads={keep})`, N = 128: time with a checkpoint over time without"
        rows.append([label, f"{saved / plain:.2f}"])
    return table(["measure", "ratio"], rows)


def in_new_python(statement: str, cache: str) -> float:
    script = f"import pymc as pm, pimc_models, pimc_sampler as pimc\n{statement}"
    environment = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        "NUMBA_CACHE_DIR": cache,
    }
    command = [sys.executable, "-c", script]
    return seconds(
        partial(subprocess.run, command, env=environment, check=True, capture_output=True)
    )


def starts() -> str:
    times = {}
    for label, call in FIRST_DRAW.items():
        with tempfile.TemporaryDirectory() as cache:
            statement = call.format("tune=1, chains=1")
            times[label] = [in_new_python(statement, cache) for _ in range(3)]
    ours, theirs = ([first, min(rest)] for first, *rest in times.values())
    rows = [
        [caches, f"{a:.1f}", f"{b:.1f}", f"{a / b:.2f}"]
        for caches, a, b in zip(("cold", "warm"), ours, theirs, strict=True)
    ]
    with tempfile.TemporaryDirectory() as cache:
        call = FIRST_DRAW["PMMLangevin"].format("tune=1, chains=2, cores=2, mp_ctx='spawn'")
        rows.append(["cold, two spawned workers", f"{in_new_python(call, cache):.1f}", "", ""])
    return table(["caches", "PMMLangevin / s", "nutpie / s", "ratio"], rows)
