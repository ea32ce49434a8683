"""How much memory and how many cores this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_bytes() -> int:
    """Free memory, or the room under any limit on this job, if that is less."""
    process, rooms = psutil.Process(), [psutil.virtual_memory().available]
    used = process.memory_info()
    for words in _settings("memory", "memory.max", "memory.limit_in_bytes"):
        rooms += [int(words[0]) - used.rss] if words[0].isdigit() else []
    if hasattr(process, "rlimit"):
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit = process.rlimit(kind)[0]
            rooms += [] if limit == psutil.RLIM_INFINITY else [limit - size]
    return max(min(rooms), 0)


def available_cores() -> int:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    counts = [len(allowed) or os.cpu_count() or 1]
    quotas = list(_settings("cpu", "cpu.max"))
    older = zip(
        _settings("cpu", "cpu.cfs_quota_us"), _settings("cpu", "cpu.cfs_period_us"), strict=False
    )
    for quota, period in [*quotas, *(a + b for a, b in older)]:
        counts += [math.ceil(int(quota) / int(period))] if quota.isdigit() else []
    return min(counts)


def require_bytes(needed: float, what: str, remedy: str) -> None:
    if needed > (free := available_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:.3g} GiB, and the limit here is "
            f"{free / 2**30:.3g} GiB. {remedy}"
        )


def _settings(controller: str, *names: str) -> Iterator[list[str]]:
    """The words in each such file of this process's control group, and of all above it."""
    own = {"/"}
    with contextlib.suppress(OSError):
        entries = (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines())
        own |= {path for _, kinds, path in entries if not kinds or controller in kinds.split(",")}
    groups = sorted({group for path in map(Path, own) for group in (path, *path.parents)})
    for root in (_GROUP_ROOT, _GROUP_ROOT / controller):
        for path in (root / group.relative_to("/") / name for group in groups for name in names):
            with contextlib.suppress(OSError):
                if words := path.read_text().split():
                    yield words
