"""Writing that survives a crash, and locks that a crash releases."""

import errno
import io
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

# Long enough for the workers of a run that was just killed to notice.
_LOCK_SECONDS = 3.0
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class CheckpointError(ValueError):
    """A folder cannot serve as this run's checkpoint. No stored draw was changed."""


def unwritable(folder: Path, error: OSError, advice: str = "") -> CheckpointError:
    remedy = "Free some space" if error.errno in NO_ROOM else "Allow reading and writing there"
    return CheckpointError(
        f"checkpoint={str(folder)!r} cannot be written ({error.strerror or error}). {remedy}, or "
        f"use a folder elsewhere. {advice}".strip()
    )


@contextmanager
def refusing_unwritable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritable(folder, error) from error


def foreign(folder: Path, owner: str) -> CheckpointError:
    return CheckpointError(
        f"checkpoint={str(folder)!r} belongs to {owner}. Repeat the original call, or give a new "
        "folder."
    )


def damaged(path: object, fault: object) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint file {str(path)!r} is damaged ({fault}). Restore it from a copy, or give "
        "checkpoint= a new folder."
    )


def draft_of(path: Path) -> Path:
    return path.with_name(path.name + ".tmp")


def replace_file(path: Path, content: bytes) -> None:
    """Write a file so that readers see the old content or the new, whenever the writer dies."""
    # A draft that is already there is written over in place, and so lends its disk space.
    draft = draft_of(path)
    draft.touch()
    with draft.open("r+b") as file:
        file.write(content)
        file.truncate()
        file.flush()
        os.fsync(file.fileno())
    for pause in _PAUSES:
        with suppress(PermissionError):  # on Windows, while a reader has the file open
            draft.replace(path)
            break
        time.sleep(pause)
    else:
        draft.replace(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Flush a folder where the system can, or a power cut could undo a rename."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def pack_arrays(arrays: dict[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def store_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with refusing_unwritable(path.parent):
        replace_file(path, pack_arrays(arrays))


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            return dict(archive)
    except PermissionError:
        raise
    except Exception as error:  # a broken archive fails in many ways
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def is_locked(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True


@contextmanager
def exclusively(path: Path, seconds: float | None = None) -> Iterator[None]:
    lock = FileLock(path, timeout=seconds or _LOCK_SECONDS)
    try:
        lock.acquire()
    except Timeout:
        raise CheckpointError(
            f"checkpoint={str(path.parent)!r} is being written by another process. Wait for it, "
            "or stop it. load_run reads a run that is still going. If no job is running, this file "
            "system lacks flock, as Lustre with noflock does, and a job that was killed has left "
            f"its marker. Then delete {str(path)!r}, and any other .lock file beside it."
        ) from None
    except OSError as error:
        if error.errno != errno.ENOLCK:
            raise
        raise CheckpointError(
            f"The file system cannot lock {str(path)!r} (ENOLCK: {error.strerror}), as NFS without "
            "its lock service cannot. Give a checkpoint= on another file system."
        ) from None
    try:
        yield
    finally:
        lock.release()
