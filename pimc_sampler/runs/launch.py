"""One run's life: claim the checkpoint, start the chains, wait, and gather the trace."""

import contextlib
import signal
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent import futures
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from rich.progress import Progress

from pimc_sampler import _calls, _migrations
from pimc_sampler.runs import checkpoint, continuation, pools
from pimc_sampler.runs.files import NO_ROOM, exclusively, is_locked, refusing_unwritable, unwritable
from pimc_sampler.runs.job import Job
from pimc_sampler.runs.learning import learn_for
from pimc_sampler.runs.probes import Probes
from pimc_sampler.runs.request import Request
from pimc_sampler.runs.stores import ChainFiles, ChainResult, StoredChain
from pimc_sampler.runs.worker import STOP_FILE, claim_file, progress_file, run_chain


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which is how a queue ends a job."""


class Launch(contextlib.ExitStack):
    """Leaving the `with` block stops whatever still runs, and releases the checkpoint."""

    def __init__(self, job: Job, manifest: checkpoint.Manifest, request: Request) -> None:
        super().__init__()
        self._job = job
        self._manifest = manifest
        self._request = request
        self._unfinished = list(range(len(job.starts)))
        # The chains' calls in warm-up and since: as they were stored, and after `finish`.
        self.stored_calls = self.calls = np.zeros(2, dtype=int)
        # Those that the chains have made in this launch, and those set aside for other processes.
        self.calls_made = 0
        self._reserved = 0
        self.is_cut_short = False
        self._has_new_chains = True
        self._futures: dict[int, futures.Future] = {}
        self._started = time.perf_counter()
        self._stopping = False
        self._abandoned = False
        if request.kept:
            job.resumed = {index: (x.count, x.state) for index, x in request.kept.items()}
            self._go_on_from(request.kept)

    @property
    def has_work(self) -> bool:
        return bool(self._unfinished)

    def claim(self, folder: Path, model: Any) -> None:
        """Start a checkpoint in `folder`, or make sure that the one there is of this run."""
        job = self._job
        probes = (
            None if self._request.is_verified else Probes(model, self._job, self._manifest.layout)
        )
        with refusing_unwritable(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stored = checkpoint.read_manifest(folder)
        is_new = stored is None
        if stored is not None:
            self._continue(folder, stored, probes)
        elif probes:
            self._manifest = replace(self._manifest, probes=probes.to_store())
        if self._unfinished:  # a finished run just loads, even from a read-only folder
            with refusing_unwritable(folder):
                self.enter_context(exclusively(folder / checkpoint.LOCK))
                if is_new and (stored := checkpoint.read_manifest(folder)) is None:
                    checkpoint.write_manifest(folder, self._manifest)
            if is_new and stored is not None:
                self._continue(folder, stored, probes)  # another process got there first
        job.folder = folder
        job.checkpoint_seconds = self._request.checkpoint_seconds

    def _continue(self, folder: Path, stored: checkpoint.Manifest, probes: Probes | None) -> None:
        if probes:
            continuation.require_same_run(folder, stored, self._manifest, probes)
        if stored.layout.fields != (fields := self._manifest.layout.fields):
            self._job.columns = _migrations.columns_of(stored.layout.fields, fields)
            self._job.dtype = stored.layout.dtype
            self._manifest = replace(stored, labels=self._manifest.labels)
        self._go_on_from(checkpoint.read_chains(folder, stored))

    def _go_on_from(self, chains: checkpoint.Chains) -> None:
        job = self._job
        lengths = [
            chains[index].count if index in chains else 0 for index in range(len(job.starts))
        ]
        job.draws = max(job.draws, min(lengths) * self._request.takes_all_draws)
        self._unfinished = [index for index, length in enumerate(lengths) if length < job.draws]
        self._has_new_chains = not all(lengths)
        self.stored_calls = np.sum([chain.calls for chain in chains.values()], axis=0)

    def learn(self) -> None:
        """SIGTERM takes its course, since each round is stored, and a fit cannot be interrupted."""
        try:
            learn_for(self._job, self._has_new_chains, self._request)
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
        job.most_calls = _calls.left() * self._request.share_of_calls / len(indices)
        if self._is_late:  # learning may be unfinished
            return
        if executor is not None:
            self._futures = pools.submit_remotely(executor, cloudpickle.dumps(job), indices)
        elif min(cores, len(indices)) > 1:
            pool, self._futures = pools.submit_locally(job, indices, min(cores, len(indices)))
            self.callback(pool.shutdown)
        self.callback(self._stop_chains)
        self.callback(lambda: _calls.set_aside(-self._reserved))
        if self._futures and job.most_calls < np.inf:  # so that other runs cannot take them too
            self._reserved = int(job.most_calls) * len(indices)
            _calls.set_aside(self._reserved)

    def finish(self) -> Any:
        """Wait for the trace. If it `is_cut_short` by a budget, it has fewer draws, or is None."""
        job = self._job
        results: Mapping[int, ChainResult | StoredChain | None] = {}
        is_interrupted = False
        try:
            with _sigterm_as_interrupt(), self._showing_progress(self._request.progressbar):
                if self._futures:
                    self._wait()
                    results = {index: future.result() for index, future in self._futures.items()}
                else:
                    results = self._run_here()
        except BaseException as error:
            self._abandoned = job.folder is None and type(error) is not KeyboardInterrupt
            self._stop_chains()
            is_a_studys = self._request.kept is not None
            if job.folder is not None or is_a_studys or isinstance(error, _Terminated):
                raise self._with_advice(error) from error.__cause__
            if type(error) is not KeyboardInterrupt:
                raise
            is_interrupted = True
            results = {i: f.result() for i, f in self._futures.items() if not f.cancelled()}
        if job.folder is not None:
            results = checkpoint.read_chains(job.folder, self._manifest)
        finished = {index: result for index, result in results.items() if result is not None}
        if (kept := self._request.kept) is not None:
            for index, result in finished.items():
                assert isinstance(result, ChainResult)
                kept[index] = kept[index].extended(result) if index in kept else result
            finished = dict(sorted(kept.items()))
        self.calls = sum((result.calls for result in finished.values()), np.zeros(2, dtype=int))
        if self._futures:
            self.calls_made = int(np.sum(self.calls - self.stored_calls))
            _calls.set_aside(-self._reserved)
            self._reserved = 0
            _calls.spend(self.calls_made)
        if sum(result.count >= job.draws for result in finished.values()) == len(job.starts):
            elapsed = time.perf_counter() - self._started
            return self._manifest.to_trace(finished, job.draws, sampling_time=elapsed)
        is_empty = not any(result.count for result in finished.values())
        is_interrupted |= (self._mailbox / STOP_FILE).exists() and not self._is_late
        has_budget = min(job.most_calls, self._request.deadline) < np.inf
        self.is_cut_short = has_budget and not is_interrupted
        if self.is_cut_short:
            return None if is_empty else self._manifest.longest_trace(finished, warns=False)
        if job.folder is not None or kept is not None:
            raise self._with_advice(KeyboardInterrupt())
        if is_empty:
            raise KeyboardInterrupt
        return self._manifest.longest_trace(finished)

    @property
    def _is_late(self) -> bool:
        return _has_passed(self._request.deadline)

    def _run_here(self) -> dict[int, ChainResult | None]:
        """The chains take turns, and each gets an equal share of any budget that is left."""
        results: dict[int, ChainResult | None] = {}
        # With all chains in one table, the trace needs no second copy of it.
        draws = 0 if self._job.folder else self._job.draws
        table = self._manifest.layout.empty_table(len(self._job.starts), draws)
        with _calls.counting(_calls.left() * self._request.share_of_calls):
            for turn, index in enumerate(self._unfinished):
                if self._is_late or (self._mailbox / STOP_FILE).exists():
                    break
                count = len(self._unfinished) - turn
                until = share_of_time(self._request.deadline, count)
                should_stop = partial(_has_passed, until)
                try:
                    with _calls.counting(_calls.left() / count) as counter:
                        results[index] = run_chain(self._job, index, should_stop, table[index])
                finally:
                    self.calls_made += counter.count
        return results

    def _wait(self) -> None:
        pending = set(self._futures.values())
        while pending:
            done, pending = futures.wait(pending, 0.1, futures.FIRST_EXCEPTION)
            if self._is_late:
                (self._mailbox / STOP_FILE).touch()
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

    def _clear_mailbox(self) -> None:
        indices = range(len(self._job.starts))
        for name in (STOP_FILE, *map(progress_file, indices), *map(claim_file, indices)):
            (self._mailbox / name).unlink(missing_ok=True)

    def _with_advice(self, error: BaseException) -> BaseException:
        advice = (
            f"The finished draws are kept in checkpoint={str(self._job.folder)!r}. Repeat the same "
            "call to resume, or read them with load_run."
        )
        if self._job.folder is None:
            advice = "Give a checkpoint= to keep the draws, and to resume."
        if isinstance(error, _Terminated):
            return SystemExit(f"Stopped by SIGTERM. {advice}")
        if isinstance(error, KeyboardInterrupt):
            return KeyboardInterrupt(advice)
        folder = self._job.folder
        if folder and isinstance(error, OSError) and _is_about(folder, error):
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


def share_of_time(deadline: float, count: int) -> float:
    """Give the deadline of the first of so many tasks, which take turns until the `deadline`."""
    return (now := time.monotonic()) + (deadline - now) / count


def _is_about(folder: Path, error: OSError) -> bool:
    return error.errno in NO_ROOM or str(error.filename).startswith(str(folder))


def _has_passed(deadline: float) -> bool:
    return time.monotonic() >= deadline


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
