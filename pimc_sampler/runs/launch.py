"""One run's life: claim the checkpoint, start the chains, wait, and gather the trace."""

import contextlib
import signal
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent import futures
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from rich.progress import Progress

from pimc_sampler import _migrations
from pimc_sampler._saved import State
from pimc_sampler.runs import checkpoint, continuation, pools
from pimc_sampler.runs.checkpoint import Manifest
from pimc_sampler.runs.files import NO_ROOM, exclusively, is_locked, refusing_unwritable, unwritable
from pimc_sampler.runs.job import Job
from pimc_sampler.runs.learning import learn_for
from pimc_sampler.runs.probes import Probes
from pimc_sampler.runs.stores import ChainFiles, ChainResult, StoredChain
from pimc_sampler.runs.worker import STOP_FILE, progress_file, run_chain


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which is how a queue ends a job."""


class Launch(contextlib.ExitStack):
    """Leaving the `with` block stops whatever still runs, and releases the checkpoint."""

    def __init__(self, job: Job, manifest: Manifest, is_scratch: bool) -> None:
        super().__init__()
        self._job = job
        self._manifest = manifest
        self._is_scratch = is_scratch
        self._unfinished = list(range(len(job.starts)))
        # Those that a chain has still to make, on average.
        self.iterations: float = job.tune + job.draws
        self._has_new_chains = True
        self._futures: dict[int, futures.Future] = {}
        self._started = time.perf_counter()
        self._stopping = False
        self._abandoned = self._out_of_time = False

    def claim(self, folder: Path, model: Any, seconds: float) -> None:
        """Start a checkpoint in `folder`, or make sure that the one there is of this run."""
        job = self._job
        probes = Probes(model, self._job, self._manifest.layout)
        with refusing_unwritable(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stored = checkpoint.read_manifest(folder)
        is_new = stored is None
        if stored is None:
            self._manifest = replace(self._manifest, probes=probes.to_store())
        else:
            self._continue(folder, stored, probes)
        if self._unfinished:  # a finished run just loads, even from a read-only folder
            with refusing_unwritable(folder):
                self.enter_context(exclusively(folder / checkpoint.LOCK))
                if is_new and (stored := checkpoint.read_manifest(folder)) is None:
                    checkpoint.write_manifest(folder, self._manifest)
            if is_new and stored is not None:
                self._continue(folder, stored, probes)  # another process got there first
        job.folder = folder
        job.checkpoint_seconds = seconds

    def _continue(self, folder: Path, stored: Manifest, probes: Probes) -> None:
        continuation.require_same_run(folder, stored, self._manifest, probes)
        if stored.layout.fields != self._manifest.layout.fields:
            self._job.columns = _migrations.columns_of(
                stored.layout.fields, self._manifest.layout.fields
            )
            self._job.dtype = stored.layout.dtype
            self._manifest = replace(stored, labels=self._manifest.labels)
        job = self._job
        chains = checkpoint.read_chains(folder, stored)
        lengths = [chain.count for chain in chains.values()]
        self._unfinished = [index for index, length in enumerate(lengths) if length < job.draws]
        self._has_new_chains = not all(lengths)
        self.iterations = float(np.mean([max(job.draws - (n or -job.tune), 0) for n in lengths]))

    def learn(self, shared: dict[int, State], progressbar: bool) -> None:
        try:
            with _sigterm_as_interrupt():
                learn_for(self._job, self._has_new_chains, shared, progressbar)
        except KeyboardInterrupt as error:
            raise self._with_advice(error) from None

    def start(self, cores: int, executor: Any) -> None:
        job = self._job
        indices = self._unfinished
        if not indices:
            return
        self._mailbox = job.folder or Path(self.enter_context(tempfile.TemporaryDirectory()))
        job.mailbox = self._mailbox
        with refusing_unwritable(self._mailbox):
            self._clear_mailbox()
        self.callback(self._clear_mailbox)
        self._started = time.perf_counter()
        if executor is not None:
            self._futures = pools.submit_remotely(executor, cloudpickle.dumps(job), indices)
        elif min(cores, len(indices)) > 1:
            pool, self._futures = pools.submit_locally(job, indices, min(cores, len(indices)))
            self.callback(pool.shutdown)
        self.callback(self._stop_chains)

    def finish(self, progressbar: bool, seconds: float | None = None) -> Any:
        """Once `seconds` have passed, the trace holds the draws so far, or is None."""
        job = self._job
        results: Mapping[int, ChainResult | StoredChain | None] = {}
        try:
            with _sigterm_as_interrupt(), self._showing_progress(progressbar), self._timed(seconds):
                if self._futures:
                    self._wait()
                    results = {index: future.result() for index, future in self._futures.items()}
                else:
                    results = self._run_here()
        except BaseException as error:
            self._abandoned = job.folder is None and type(error) is not KeyboardInterrupt
            self._stop_chains()
            if job.folder is not None or isinstance(error, _Terminated):
                raise self._with_advice(error) from error.__cause__
            if type(error) is not KeyboardInterrupt:
                raise
            results = {i: f.result() for i, f in self._futures.items() if not f.cancelled()}
        if job.folder is not None:
            results = checkpoint.read_chains(job.folder, self._manifest)
        finished = {index: result for index, result in results.items() if result is not None}
        if sum(result.count >= job.draws for result in finished.values()) == len(job.starts):
            elapsed = time.perf_counter() - self._started
            return self._manifest.to_trace(finished, job.draws, sampling_time=elapsed)
        is_empty = not any(result.count for result in finished.values())
        if self._out_of_time and is_empty:
            return None
        if (job.folder is not None or self._is_scratch) and not self._out_of_time:
            raise self._with_advice(KeyboardInterrupt())
        if is_empty:
            raise KeyboardInterrupt
        return self._manifest.longest_trace(finished)

    def _run_here(self) -> dict[int, ChainResult | None]:
        results: dict[int, ChainResult | None] = {}
        # With all chains in one table, the trace needs no second copy of it.
        draws = 0 if self._job.folder else self._job.draws
        table = self._manifest.layout.empty_table(len(self._job.starts), draws)
        for index in self._unfinished:
            if not (self._mailbox / STOP_FILE).exists():
                results[index] = run_chain(self._job, index, room=table[index])
        return results

    def _wait(self) -> None:
        pending = set(self._futures.values())
        while pending:
            done, pending = futures.wait(pending, 0.5, futures.FIRST_EXCEPTION)
            for future in done:
                pools.explain_lost_worker(future.exception())
                future.result()

    def _stop_chains(self) -> None:
        pending = {index: future for index, future in self._futures.items() if not future.done()}
        if not pending or self._stopping:  # a second Ctrl-C gives up waiting
            return
        self._stopping = True
        with contextlib.suppress(OSError):
            (self._mailbox / STOP_FILE).touch()
        while pending := {index: x for index, x in pending.items() if not x.done()}:
            for index, future in pending.items():
                # Dask would forget a running chain before it has saved.
                if self._abandoned or not self._is_running(index):
                    future.cancel()
            time.sleep(0.05)

    def _is_running(self, index: int) -> bool:
        """A chain that is still in a queue is not, nor is one whose worker has gone."""
        if not (self._mailbox / progress_file(index)).exists():
            return False
        job = self._job
        return job.folder is None or is_locked(ChainFiles(job.folder, index, job.dtype).lock_path)

    @contextlib.contextmanager
    def _timed(self, seconds: float | None) -> Iterator[None]:
        def stop() -> None:
            self._out_of_time = True
            (self._mailbox / STOP_FILE).touch()

        timer = threading.Timer(seconds or 0.0, stop)
        if seconds is not None and self._unfinished:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _clear_mailbox(self) -> None:
        for name in (STOP_FILE, *map(progress_file, range(len(self._job.starts)))):
            (self._mailbox / name).unlink(missing_ok=True)

    def _with_advice(self, error: BaseException) -> BaseException:
        advice = (
            f"The finished draws are kept in checkpoint={str(self._job.folder)!r}. Repeat the same "
            "call to resume, or read them with load_run."
        )
        if self._job.folder is None or self._is_scratch:
            advice = "Give a checkpoint= to keep the draws, and to resume."
        if isinstance(error, _Terminated):
            return SystemExit(f"Stopped by SIGTERM. {advice}")
        if isinstance(error, KeyboardInterrupt):
            return KeyboardInterrupt(advice)
        if (
            isinstance(error, OSError)
            and (folder := self._job.folder) is not None
            and (error.errno in NO_ROOM or str(error.filename).startswith(str(folder)))
        ):
            return unwritable(folder, error, advice)
        error.add_note(advice)
        return error

    @contextlib.contextmanager
    def _showing_progress(self, shown: bool) -> Iterator[None]:
        if not shown or not self._unfinished:
            yield
            return
        total = self._job.tune + self._job.draws
        over = threading.Event()
        with Progress(auto_refresh=False) as bar:
            tasks = {i: bar.add_task(f"chain {i}", total=total) for i in self._unfinished}

            def update() -> None:
                for index, task in tasks.items():
                    with contextlib.suppress(OSError, ValueError):
                        done = int((self._mailbox / progress_file(index)).read_text())
                        bar.update(task, completed=done)
                bar.refresh()

            def keep_updating() -> None:
                while not over.wait(0.3):
                    update()

            threading.Thread(target=keep_updating, daemon=True).start()
            try:
                yield
            finally:
                over.set()
                update()


@contextlib.contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    def interrupt(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the saving short
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        # A chain in this process takes it for Ctrl-C, and compiled code may make any error of it.
        if signal.signal(signal.SIGTERM, previous) is signal.SIG_IGN:
            raise _Terminated
