"""How much memory this process may use."""

import contextlib
from pathlib import Path

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUP_ROOT = Path("/sys/fs/cgroup")
# A group's limit and use, in the two versions of control groups.
_MEMORY_FILES = ("memory.max", "memory.current"), ("memory.limit_in_bytes", "memory.usage_in_bytes")


def available_bytes() -> int:
    """Free memory, or the room under any limit on this job, if that is less."""
    process = psutil.Process()
    rooms = [psutil.virtual_memory().available]
    used = process.memory_info()
    for group in _groups():
        for most, usage in _MEMORY_FILES:
            if (words := _words(group / most)) and words[0].isdigit():
                rooms.append(int(words[0]) - max(_held_by(group, usage), used.rss))
    if hasattr(process, "rlimit"):
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit = process.rlimit(kind)[0]
            rooms += [] if limit == psutil.RLIM_INFINITY else [limit - size]
    return max(min(rooms), 0)


def require_bytes(needed: float, what: str, remedy: str) -> None:
    if needed > (free := available_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:.3g} GiB, and the limit here is "
            f"{free / 2**30:.3g} GiB. {remedy}"
        )


def _held_by(group: Path, usage: str) -> int:
    """Count the bytes that a control group uses, less cached files that the system would free."""
    words = _words(group / "memory.stat")
    counts = dict(zip(words[::2], words[1::2], strict=False))
    kinds = ("active_file", "inactive_file")
    cached = sum(int(counts.get(f"total_{x}", counts.get(x, 0))) for x in kinds)
    return sum(map(int, _words(group / usage))) - cached


def _groups() -> list[Path]:
    """The folders of this process's control group, and of all above it."""
    own = {"/"}
    with contextlib.suppress(OSError):
        entries = (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines())
        own |= {path for _, kinds, path in entries if not kinds or "memory" in kinds.split(",")}
    groups = sorted({group for path in map(Path, own) for group in (path, *path.parents)})
    return [x / y.relative_to("/") for x in (_GROUP_ROOT, _GROUP_ROOT / "memory") for y in groups]


def _words(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text().split()
    return []
