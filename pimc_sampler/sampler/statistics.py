"""The statistics of a ring's draws, as a table and as PyMC wants them."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np


class DrawBatch(NamedTuple):
    """Finished draws. Each statistic has a row for each draw, or one value that all share."""

    beads: np.ndarray
    columns: dict[str, Any]
    constants: dict[str, Any]

    def statistics(self) -> list["Statistics"]:
        if len(self.beads) == 1:
            draw = Statistics(self.constants)
            for name, column in self.columns.items():
                draw[name] = column[0]
            return [draw]
        every = {name: repeat(value) for name, value in self.constants.items()} | self.columns
        rows = zip(*every.values(), strict=False)
        return list(map(Statistics, map(zip, repeat(tuple(every)), rows)))


class Statistics(dict[str, Any]):
    """The statistics of one draw. PyMC's workers pickle them, and an array is slow to pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        values = [
            (x.tobytes(), x.dtype.char) if type(x) is np.ndarray and x.ndim == 1 else x
            for x in self.values()
        ]
        return _unpacked, ("\0".join(self), values)


def _unpacked(names: str, values: list[Any]) -> dict[str, Any]:
    unpacked = [np.frombuffer(*x) if type(x) is tuple else x for x in values]
    return dict(zip(names.split("\0"), unpacked, strict=False))
