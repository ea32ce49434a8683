"""One chain, from wherever its store says that it stopped."""

import contextlib
import copy
import time
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.util import random_generator_from_state

from pimc_sampler import _calls
from pimc_sampler._pymc_compat import begin_chain
from pimc_sampler.diagnostics.bead_count import THINNING
from pimc_sampler.runs.job import Job
from pimc_sampler.runs.stores import ChainFiles, ChainResult, FileStore, MemoryStore, calls_of
from pimc_sampler.sampler.protocol import describe
from pimc_sampler.springs import Springs, stretch

STOP_FILE = "stop"
# An exception can strike in mid-draw. The state is copied this often, and a resumed chain
# retraces its steps from the copy to the last finished draw.
_SNAPSHOT_SECONDS = 0.1


def progress_file(index: int) -> str:
    return f"chain-{index}.progress"


def claim_file(index: int) -> str:
    return f"chain-{index}.claim"


def run_chain(
    job: Job, index: int, should_stop: Callable[[], bool] = bool, room: np.ndarray | None = None
) -> ChainResult | None:
    """Run one chain. Return its draws, in any given `room`, unless they are in the checkpoint."""
    if job.folder is None:
        first, state = copy.deepcopy(job.resumed.get(index, (0, None)))
        room = np.empty(job.draws, job.dtype) if room is None else room
        store = MemoryStore(room[first:], first, state)
        with contextlib.suppress(KeyboardInterrupt), _calls.counting() as counter:
            _sample(job, index, store, should_stop, counter)
        return store.result()
    if not job.folder.is_dir():
        raise FileNotFoundError(
            f"A worker cannot see checkpoint={str(job.folder)!r}. Put it on storage that every "
            "worker shares, under the same path."
        )
    files = ChainFiles(job.folder, index, job.dtype)
    # An executor may give a chain to a new worker while the old one runs it. That one makes way.
    claim = job.folder / claim_file(index)
    token = uuid.uuid4().hex
    _post(job, claim.name, token)

    def is_over() -> bool:
        with contextlib.suppress(OSError):
            if claim.read_text() not in (token, ""):
                return True
        return should_stop()

    with files.writing(job.draws) as file_store, _calls.counting() as counter:
        _sample(job, index, file_store, is_over, counter)
    return None


def _sample(
    job: Job,
    index: int,
    store: MemoryStore | FileStore,
    should_stop: Callable[[], bool],
    counter: _calls.Counter,
) -> None:
    step = job.step
    tune = job.tune
    _begin(job, random_generator_from_state(job.rng_states[index]))
    # `earlier` counts the draws that were stored before the latest warm-up.
    done = 0
    earlier = 0
    point = job.starts[index]
    moments = {name: np.zeros((4, ring.mass.size)) for name, ring in job.dropped_rings.items()}
    if store.state is not None:
        done, point, moments = (store.state[key] for key in ("done", "point", "moments"))
        earlier = store.state.get("earlier", 0)
        if not adopt(step, store.state["step"]):
            # Another kernel's tuning means nothing to this one, which warms up where that stopped.
            seeds = random_generator_from_state(job.rng_states[index]).integers(2**32, size=4)
            _begin(job, np.random.default_rng([*seeds, earlier + done]))
            done = 0
            earlier = store.count

    tuning_calls, sampling_calls = calls_of(store.state).tolist()
    # Those of the warm-up that is made here, once that has ended.
    spent_tuning = None if done < tune else 0

    def with_calls(state: dict[str, Any]) -> dict[str, Any]:
        in_warmup = counter.count if spent_tuning is None else spent_tuning
        since = sampling_calls + counter.count - in_warmup
        return state | {"tuning_calls": tuning_calls + in_warmup, "sampling_calls": since}

    def snapshot() -> dict[str, Any]:
        copies = {name: sums.copy() for name, sums in moments.items()}
        state = {"done": done, "earlier": earlier, "point": point, "moments": copies}
        state["step"] = step.sampling_state
        store.make_room_for(with_calls(state))
        return state

    state = snapshot()
    several = describe(step).draws
    snapshot_at = 0.0
    snapshot_below = 0.0
    commit_at = time.monotonic() + job.checkpoint_seconds
    try:
        while store.count < job.draws:
            now = time.monotonic()
            if now >= min(snapshot_at, commit_at) or _calls.left() < snapshot_below:
                state = snapshot()
                snapshot_below = _calls.left() / 2  # so that a limit on calls wastes few
                snapshot_at = now + _SNAPSHOT_SECONDS
                if _exchange_messages(job, index, earlier + done) or should_stop():
                    break
                if now >= commit_at:
                    store.commit(with_calls(state))
                    store.make_room_for(with_calls(state))
                    commit_at = time.monotonic() + job.checkpoint_seconds
            if done == tune:
                step.stop_tuning()
                spent_tuning = counter.count
            store.make_room()
            is_new = earlier + done - tune == store.count
            if is_new and several:
                made = several(point, len(room := store.vacant()))
                job.fill(room[: (count := len(made.beads))], made)
                store.count += count
                rings = {job.input_names[0]: made.beads}
                point = {job.input_names[0]: made.beads[-1]}
            else:
                point, stats = step.step(point)
                if is_new:
                    store.append(job.record(point, stats))
                rings = {name: point[name][None] for name in job.dropped_rings}
                count = 1
            for name, springs in job.dropped_rings.items() if done >= tune else ():
                for beads in rings[name][(tune - done) % THINNING :: THINNING]:
                    _accumulate(moments[name], springs, beads)
            done += count
        state = snapshot()
    except _calls.OutOfCalls:
        pass
    except KeyboardInterrupt:
        _post(job, STOP_FILE, "")
        raise
    finally:
        store.commit(with_calls(state))
    _post(job, progress_file(index), str(earlier + done))


def _begin(job: Job, rng: np.random.Generator) -> None:
    begin_chain(job.step, rng, job.tune, job.draws)
    job.step.tune = bool(job.tune)
    if hasattr(job.step, "reset_tuning"):
        job.step.reset_tuning()


def adopt(step: Any, state: Any) -> bool:
    """Give the step a stored state. Returns False if it belongs to another kernel."""
    if state is None:
        return False
    fresh = step.sampling_state
    try:
        step.sampling_state = state
    except (AssertionError, ValueError):  # how PyMC's steps, and ours, refuse one
        step.sampling_state = fresh
        return False
    return True


def _accumulate(sums: np.ndarray, springs: Springs, beads: np.ndarray) -> None:
    """Welford's update of the count, the mean stretch, and the centroid's mean and scatter."""
    count, stretched, centre, scatter = sums
    centroid = beads.mean(axis=0).ravel()
    count += 1
    stretched += (stretch(springs, beads[None])[0] - stretched) / count
    offset = centroid - centre
    centre += offset / count
    scatter += offset * (centroid - centre)


def _exchange_messages(job: Job, index: int, done: int) -> bool:
    """Leave word of the progress. Returns whether the run has been told to stop."""
    _post(job, progress_file(index), str(done))
    return job.mailbox is not None and (job.mailbox / STOP_FILE).exists()


def _post(job: Job, name: str, text: str) -> None:
    # Messages are a courtesy: a remote worker may not see the mailbox, or the disk may be full.
    if job.mailbox is not None:
        with contextlib.suppress(OSError):
            (job.mailbox / name).write_text(text)
