"""Where one chain's draws go: memory, or a checkpoint's files."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pimc_sampler.runs import files, state_codec
from pimc_sampler.runs.files import damaged, draft_of, exclusively, replace_file

_BLOCK_BYTES = 2**20
_BLOCK_DRAWS = 4096
# More than an archive spends on describing one array.
_ENTRY_BYTES = 512
# A Dask worker that retires keeps its chain for up to 30 s after another has been given it.
_HANDOVER_SECONDS = 90.0


def calls_of(state: dict[str, Any] | None) -> np.ndarray:
    """Read a chain's calls from its state: those in warm-up, and those since."""
    return np.array([(state or {}).get(x, 0) for x in ("tuning_calls", "sampling_calls")])


@dataclass
class ChainResult:
    records: np.ndarray
    # Per ring whose beads were dropped: what the check on the number of beads needs.
    moments: dict[str, np.ndarray]
    calls: np.ndarray
    # That from which the chain can go on.
    state: dict[str, Any] | None

    @property
    def count(self) -> int:
        return len(self.records)

    def extended(self, later: "ChainResult") -> "ChainResult":
        return replace(later, records=np.concatenate([self.records, later.records]))

    def copy_to(self, room: np.ndarray) -> None:
        room[:] = self.records[: len(room)]


@dataclass
class StoredChain:
    """A chain whose records are still on disk. A memory map of them would count as memory."""

    path: Path
    dtype: np.dtype
    count: int
    moments: dict[str, np.ndarray]
    calls: np.ndarray

    def copy_to(self, room: np.ndarray) -> None:
        size = self.dtype.itemsize
        length = max(_BLOCK_BYTES // size, 1)
        for start in range(0, len(room), length):
            block = room[start : start + length]
            block[:] = np.fromfile(self.path, self.dtype, len(block), offset=start * size)


class MemoryStore:
    """`records` are room for the draws after the `first` so many, which led to the `state`."""

    def __init__(self, records: np.ndarray, first: int, state: dict[str, Any] | None) -> None:
        self._records = records
        self._first = first
        self.count = first
        self.state = state

    def make_room(self) -> None:
        """Do nothing, since room for all draws was made at the start."""

    def make_room_for(self, state: dict[str, Any]) -> None:
        """Do nothing, since a state in memory needs no room."""

    def append(self, record: tuple[Any, ...]) -> None:
        self._records[self.count - self._first] = record
        self.count += 1

    def vacant(self) -> np.ndarray:
        """Room for the next records, which are taken up by raising `count`."""
        return self._records[self.count - self._first :]

    def commit(self, state: dict[str, Any]) -> None:
        self.state = state

    def result(self) -> ChainResult:
        moments = self.state["moments"] if self.state else {}
        records = self._records[: self.count - self._first]
        return ChainResult(records, moments, calls_of(self.state), self.state)


class ChainFiles:
    """A chain's draws, and a state file that says how many of them are complete."""

    def __init__(self, folder: Path, index: int, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.draws_path, self.state_path, self.lock_path = (
            folder / f"chain-{index}.{suffix}" for suffix in ("draws", "npz", "lock")
        )

    def read_header(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        # The state file is made first, so it must be looked for last.
        if not self.draws_path.exists() and not self.state_path.exists():
            return {"count": 0, "crc32": 0, "state": None}, {}
        arrays = files.read_arrays(self.state_path)
        if "header" not in arrays:
            raise damaged(self.state_path, "it has no header")
        return json.loads(arrays.pop("header").tobytes()), arrays

    def check(self) -> StoredChain:
        """The draws that are complete now."""
        header, arrays = self.read_header()
        size = header["count"] * self.dtype.itemsize
        checksum = 0
        calls = calls_of(header["state"] and header["state"]["dict"])
        if not size:
            return StoredChain(self.draws_path, self.dtype, 0, {}, calls)
        if not self.draws_path.exists() or self.draws_path.stat().st_size < size:
            raise damaged(self.draws_path, f"it should hold {header['count']} draws")
        with self.draws_path.open("rb") as file:
            for start in range(0, size, _BLOCK_BYTES):
                checksum = zlib.crc32(file.read(min(_BLOCK_BYTES, size - start)), checksum)
        if checksum != header["crc32"]:
            raise damaged(self.draws_path, "its checksum is wrong")
        # Only this part of the state is decoded: the rest may belong to another PyMC.
        moments = state_codec.decode(header["state"]["dict"]["moments"], arrays)
        return StoredChain(self.draws_path, self.dtype, header["count"], moments, calls)

    @contextmanager
    def writing(self, draws: int) -> Iterator["FileStore"]:
        with exclusively(self.lock_path, _HANDOVER_SECONDS):
            store = FileStore(self, draws)
            with open(self.draws_path, "r+b", buffering=0) as store.file:
                try:
                    yield store
                finally:
                    draft_of(self.state_path).unlink(missing_ok=True)


def _decode_state(stored: Any, arrays: dict[str, np.ndarray]) -> dict[str, Any] | None:
    """Decode a chain's state. Its "step" is None if the classes that wrote it have changed."""
    if stored is None:
        return None
    parts = dict(stored["dict"])
    try:
        step = state_codec.decode(parts.pop("step"), arrays)
    except (KeyError, TypeError):
        step = None
    return state_codec.decode({"dict": parts}, arrays) | {"step": step}


class FileStore:
    """Disk space is claimed before the draws that need it, so a full disk loses none."""

    file: Any

    def __init__(self, files: ChainFiles, draws: int) -> None:
        self._files = files
        self._draws = draws
        header, arrays = files.read_header()
        self.state: dict[str, Any] | None = _decode_state(header["state"], arrays)
        self.count = self._room = header["count"]
        # One attribute, so that an interrupt cannot part the count from its checksum.
        self._written = (header["count"], header["crc32"])
        length = min(_BLOCK_DRAWS, max(1, _BLOCK_BYTES // files.dtype.itemsize))
        self._block = np.zeros(length, files.dtype)
        if not files.state_path.exists():
            self._write_state(None)
        files.draws_path.touch()

    def make_room(self) -> None:
        if self.count < self._room or self.count >= self._draws:
            return
        self._flush()
        # Claims start small, so that a disk with little room is still used up.
        more = min(len(self._block), max(16, self.count), self._draws - self.count)
        size = self._block.dtype.itemsize
        self._write_at(self.count * size, bytes(more * size))
        self._room = self.count + more

    def append(self, record: tuple[Any, ...]) -> None:
        self._block[self.count - self._written[0]] = record
        self.count += 1

    def vacant(self) -> np.ndarray:
        return self._block[self.count - self._written[0] : self._room - self._written[0]]

    def commit(self, state: dict[str, Any]) -> None:
        self._flush()
        os.fsync(self.file.fileno())
        self._write_state(state)

    def make_room_for(self, state: dict[str, Any]) -> None:
        arrays: dict[str, np.ndarray] = {}
        size = len(json.dumps(state_codec.encode(state, arrays)))
        size += sum(array.nbytes + _ENTRY_BYTES for array in arrays.values()) + _ENTRY_BYTES
        with draft_of(self._files.state_path).open("ab") as draft:
            draft.write(bytes(max(0, size - draft.tell())))

    def _flush(self) -> None:
        count, checksum = self._written
        content = self._block[: self.count - count].tobytes()
        self._write_at(count * self._block.dtype.itemsize, content)
        self._written = (self.count, zlib.crc32(content, checksum))

    def _write_at(self, offset: int, content: bytes) -> None:
        self.file.seek(offset)
        rest = memoryview(content)
        while rest:
            rest = rest[self.file.write(rest) :]

    def _write_state(self, state: dict[str, Any] | None) -> None:
        arrays: dict[str, np.ndarray] = {}
        count, checksum = self._written
        header = {"count": count, "crc32": checksum, "state": state_codec.encode(state, arrays)}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        replace_file(self._files.state_path, files.pack_arrays(arrays))
