"""Counting true evaluations of one structure where they are made, within a limit."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class OutOfCalls(BaseException):
    """The next evaluation would exceed `max_calls`. Like Ctrl-C, it passes all other handlers."""


@dataclass
class Counter:
    most: float
    count: int = 0


_current: ContextVar[Counter | None] = ContextVar("calls", default=None)


def left() -> float:
    return math.inf if (counter := _current.get()) is None else counter.most - counter.count


def spend(count: int) -> None:
    """Count evaluations that are about to be made or used, or raise if there is no room."""
    if (counter := _current.get()) is not None:
        if counter.count + count > counter.most:
            raise OutOfCalls
        counter.count += int(count)


def set_aside(count: int) -> None:
    """Keep so many calls for other processes. A negative `count` gives them back."""
    if (counter := _current.get()) is not None:
        counter.most -= count


@contextmanager
def counting(most: float = math.inf, apart: bool = False) -> Iterator[Counter]:
    """Count this thread's calls. They also count for any outer block, unless they are `apart`."""
    outer = None if apart else _current.get()
    counter = Counter(min(most, left()) if outer else most)
    token = _current.set(counter)
    try:
        yield counter
    finally:
        _current.reset(token)
        if outer:
            outer.count += counter.count
