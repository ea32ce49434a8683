"""Draws that are made in blocks, ahead of being asked for, and taken back if not wanted.

PyMC asks for one draw at a time, and Python takes longer over that than the draw does. A block is
the same as so many single draws, to the last bit. So if anything changes before it is used up, the
chain goes back to the block's start and makes only those that were handed out.
"""

import time
from typing import Any

import numpy as np

from pimc_sampler._saved import State
from pimc_sampler.graphs.data import DataWatch
from pimc_sampler.sampler.protocol import Point
from pimc_sampler.sampler.statistics import DrawBatch, Statistics

# A block should fit in the processor's cache, and be short enough for Ctrl-C to act at once.
_MOST_DRAWS = 256
_MOST_VALUES = 2**16
_MOST_SECONDS = 0.05
_GROWTH = 8


def raise_interrupt_behind(error: BaseException) -> None:
    """numba makes a SystemError of a signal whose handler raises inside a compiled call."""
    if isinstance(error, SystemError) and (cause := error.__cause__ or error.__context__):
        if not isinstance(cause, Exception):
            raise cause from None
        raise_interrupt_behind(cause)


class Lookahead:
    """Hands out the draws that a subclass makes."""

    tune: bool
    _name: str
    # The beads that were last handed out, or None before a chain's first draw.
    _last: Any
    _data: DataWatch
    # Whether a block can ever have more than one draw.
    _makes_blocks: bool
    # How many more draws after warm-up are expected, if this is positive.
    _n_wanted: int

    def _catch_up(self, point: Point) -> bool:
        """Take up what has changed since the last draw. Returns whether anything has."""
        raise NotImplementedError

    def _make(self, point: Point, count: int, tuning: bool) -> DrawBatch:
        """Make at least one draw, and at most `count`."""
        raise NotImplementedError

    def _pay_for(self, most: int) -> int:
        """Count the calls of the next draws, up to the `most` that fit, and return their number."""
        raise NotImplementedError

    def _longest_block(self) -> float:
        raise NotImplementedError

    def _save(self) -> State:
        raise NotImplementedError

    def _go_back_to(self, saved: State) -> None:
        raise NotImplementedError

    def _forget_block(self) -> None:
        self._made = DrawBatch(np.zeros(0), {}, {})
        self._statistics: list[Statistics] = []
        self._n_used = 0
        self._length = 1
        self._start: tuple[State, Point, bool] | None = None

    def _next(self, point: Point) -> Statistics:
        """Give the statistics of the next draw, whose beads become `_last`."""
        if not self._makes_blocks:
            self._catch_up(point)
            made = self._make(point, 1, self.tune)
            self._last = made.beads[0]
            return made.statistics()[0]
        self._have_ready(point)
        self._statistics = self._statistics or self._made.statistics()
        index = self._n_used
        self._n_used = self._n_used + 1
        self._last = self._made.beads[index]
        return self._statistics[index]

    def _several(self, point: Point, most: int) -> DrawBatch:
        """Hand out from one to `most` draws at once, which is quicker than one by one."""
        self._have_ready(point)
        beads, columns, constants = self._made
        span = slice(self._n_used, self._n_used + self._pay_for(most))
        self._n_used = min(span.stop, len(beads))
        self._last = beads[self._n_used - 1]
        return DrawBatch(beads[span], {name: x[span] for name, x in columns.items()}, constants)

    def _have_ready(self, point: Point) -> None:
        if self._n_used == len(self._made.beads) or not self._still_holds(point):
            self._take_back()
            if self._catch_up(point):
                self._length = 1
            self._look_ahead(point)

    def _still_holds(self, point: Point) -> bool:
        beads = point[self._name]
        if self._data.have_changed():
            return False
        is_unmoved = beads is self._last or np.array_equal(beads, self._last)
        return is_unmoved and self._start is not None and self._start[2] == self.tune

    def _look_ahead(self, point: Point) -> None:
        count = 1 if self._length == 1 else int(min(self._length, self._longest_block()))
        if not self.tune and self._n_wanted > 0:
            count = min(count, self._n_wanted)
        self._statistics = []
        self._n_used = 0
        self._start = None
        self._made = DrawBatch(self._made.beads[:0], {}, {})
        began = time.perf_counter()
        if count == 1:
            self._made = self._make(point, 1, self.tune)
        else:
            self._start = self._save(), point, self.tune
            self._data.have_changed()
            try:
                self._made = self._make(point, count, self.tune)
            except Exception as error:  # the draws before the one that fails are still wanted
                raise_interrupt_behind(error)
                self._go_back_to(self._start[0])
                self._length = 1
                return self._look_ahead(point)
        beads = self._made.beads
        self._n_wanted -= 0 if self.tune else len(beads)
        in_time = _MOST_SECONDS * len(beads) / (time.perf_counter() - began + 1e-9)
        most = min(_GROWTH * self._length, _MOST_DRAWS, _MOST_VALUES * len(beads) // beads.size)
        self._length = max(int(min(most, in_time)), 1)

    def _take_back(self) -> None:
        """Leave the chain at the draw that was last handed out."""
        if self._start is not None and (count := self._n_used) < len(self._made.beads):
            saved, point, tuning = self._start
            self._go_back_to(saved)
            self._make(point, count, tuning)
            self._forget_block()
