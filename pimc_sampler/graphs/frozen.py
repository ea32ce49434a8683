"""A user's function as it was when a ring was built.

A closure reads its variables when it is called, so rings that are built in a loop would all become
the last one. The function is therefore traced at once, in each form that will be needed.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pimc_sampler._checks import show
from pimc_sampler.graphs.bead_functions import BeadFunction, call_on
from pimc_sampler.graphs.tracing import Tracing, current_tracing, is_same_cell


class FrozenFunction:
    """A function's graphs, which take its place, so that the function is never called again."""

    def __init__(
        self, argument: str, function: BeadFunction, shape: tuple, most_rows: int | None = None
    ) -> None:
        self.__name__ = getattr(function, "__name__", show(function))
        self._bead = pt.tensor(dtype="float64", shape=shape)
        self._forms: dict[Any, tuple[pt.TensorVariable, Tracing]] = {}

        def trace(tracing: Tracing) -> Tracing:
            value = call_on(argument, function, self._bead, tracing, most_rows)
            for constant in (x for x in ancestors([value]) if isinstance(x, pt.TensorConstant)):
                constant.data = np.array(constant.data)  # or the user could still change it
            self._forms[_form_of(tracing)] = value, tracing
            return tracing

        # Only our own sums over pairs depend on how they are traced.
        plain = trace(Tracing())
        if plain.has_sums:
            trace(Tracing(without_sums=True))
        if plain.cells and all(is_same_cell(x, plain.cells[0]) for x in plain.cells):
            scaled = replace(plain.cells[0], scale=pt.dscalar())
            shear, inverse = (pt.tensor(dtype="float64", shape=scaled.start.shape) for _ in "ab")
            sheared = replace(scaled, shape=shear, inverse_shape=inverse)
            for cell, impulses in product((scaled, sheared), (False, True)):
                trace(Tracing(cell, impulses))

    def __call__(self, bead: Any) -> pt.TensorVariable:
        tracing = current_tracing()
        value, traced = self._forms.get(_form_of(tracing), self._forms[None])
        tracing.include(traced)
        pairs = [(self._bead, bead)]
        if traced.cell and tracing.cell:
            fields = ("scale", "shape", "inverse_shape")
            pairs += [(getattr(traced.cell, x), getattr(tracing.cell, x)) for x in fields]
        new = {
            old: old.type.filter_variable(pt.as_tensor(x).astype("float64"))
            for old, x in pairs
            if old is not None
        }
        return graph_replace(value, new, strict=False)


def _form_of(tracing: Tracing) -> Any:
    if tracing.without_sums:
        return "without sums"
    if tracing.cell is None or tracing.cell.scale is None:
        return None
    return tracing.cell.shape is not None, tracing.impulses
