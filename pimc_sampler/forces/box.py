"""A periodic box, and how a potential that is being traced learns its present size."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Box:
    # Its edges, as rows.
    cell: np.ndarray
    # A label for each atom, if there are any.
    species: tuple[Any, ...] | None = None

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @property
    def inner_radius(self) -> float:
        """That of the largest sphere within it."""
        return float(0.5 / np.linalg.norm(np.linalg.inv(self.cell), axis=0).max())


@dataclass
class Tracing:
    """A user's function stands between a ring and its pair sums, and passes on only positions."""

    # The factor on the box's edges. None is 1.
    scale: Any = None
    # Whether slopes are to include the push of the pairs that cross a cutoff.
    impulses: bool = False
    # Each pair sum with a box adds it.
    boxes: list[Box] = field(default_factory=list)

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
