"""Getting a job to other processes."""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle
import psutil

from pimc_sampler import _calls
from pimc_sampler.runs.job import Job
from pimc_sampler.runs.stores import ChainResult
from pimc_sampler.runs.worker import run_chain

# PyTensor compiles, also when it unpickles, in ways that threads must not do at once.
COMPILING = threading.RLock()
_inherited: list[Job] = []


def submit_remotely(executor: Any, payload: bytes, indices: list[int]) -> dict[int, Future]:
    return {index: executor.submit(_run_pickled, payload, index) for index in indices}


def _run_pickled(payload: bytes, index: int) -> ChainResult | None:
    with COMPILING:
        job = cloudpickle.loads(payload)
        job.evaluate(*[job.starts[index][name] for name in job.input_names])  # compiles it
    with _calls.counting(job.most_calls, apart=True):
        return run_chain(job, index)


def submit_locally(
    job: Job, indices: list[int], cores: int
) -> tuple[ProcessPoolExecutor, dict[int, Future]]:
    """Hand chains to workers. Forked ones inherit the compiled job, and others get it pickled."""
    # That goes with each task. Sent at a worker's start, it would block if the start failed.
    context = multiprocessing.get_context()
    is_forked = context.get_start_method() == "fork"
    payload = b"" if is_forked else cloudpickle.dumps(job)
    pool = ProcessPoolExecutor(cores, context, _start_worker, ([job] * is_forked, os.getpid()))
    return pool, {index: pool.submit(_run_inherited, index, payload) for index in indices}


def explain_lost_worker(error: BaseException | None) -> None:
    if isinstance(error, BrokenProcessPool) and multiprocessing.get_start_method() != "fork":
        raise BrokenProcessPool(
            "A worker ended before its chain did. Here each worker starts by importing your "
            'script, so put all that samples under `if __name__ == "__main__":`, or use cores=1. '
            "If you have, the worker may have run out of memory."
        ) from error


def _start_worker(inherited: list[Job], client: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes the word on
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with, args=(client,), daemon=True).start()
    _inherited[:] = inherited


def _die_with(client: int) -> None:
    """An orphan would hold the checkpoint's locks for ever. Its parent may be a fork server."""
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(client)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    os._exit(1)


def _run_inherited(index: int, payload: bytes) -> ChainResult | None:
    if not _inherited:
        _inherited.append(cloudpickle.loads(payload))
    terminated = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: terminated.set())
    try:
        with _calls.counting(_inherited[0].most_calls, apart=True):
            return run_chain(_inherited[0], index, terminated.is_set)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if terminated.is_set():  # the draws are saved, so the signal may now take its course
            signal.raise_signal(signal.SIGTERM)
