"""The data containers on which graphs depend, and whether `pm.set_data` has replaced any."""

from collections.abc import Sequence
from operator import is_not
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pimc_sampler.graphs.numbers import is_number


def data_in(graphs: Sequence[pt.TensorVariable]) -> list[SharedVariable]:
    return [
        variable
        for variable in ancestors(graphs)
        if isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType)
    ]


class DataWatch:
    def __init__(self, graphs: Sequence[pt.TensorVariable]) -> None:
        self._containers = [x for x in data_in(graphs) if not is_number(x)]
        self._seen: list[Any] = [None] * len(self._containers)

    def have_changed(self) -> bool:
        """Tell whether the model's data have changed since this was last asked."""
        if not self._containers:
            return False
        old = self._seen
        self._seen = [x.container.storage[0] for x in self._containers]
        return any(map(is_not, old, self._seen))
