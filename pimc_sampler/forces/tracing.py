"""How a potential that is being traced learns of the ring's present cell."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from pimc_sampler.periodic import PeriodicCell


@dataclass
class Tracing:
    """A user's function stands between a ring and its pair sums, and passes on only positions."""

    # None if it is as at the start.
    cell: PeriodicCell | None = None
    # Whether slopes are to include the push of the pairs that cross a cutoff.
    impulses: bool = False
    # Each pair sum with a box adds its own.
    cells: list[PeriodicCell] = field(default_factory=list)

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Tracing | None] = ContextVar("tracing", default=None)


def current_tracing() -> Tracing:
    return _current.get() or Tracing()
