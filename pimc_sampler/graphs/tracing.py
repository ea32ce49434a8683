"""A ring and the periodic terms inside a user's function learn of each other through this."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pimc_sampler.periodic import PeriodicCell


@dataclass
class Tracing:
    # None if it is as at the start.
    cell: PeriodicCell | None = None
    # Whether gradients are to include the push of the pairs that cross a cutoff.
    impulses: bool = False
    # Whether our own sums are to give zero, so that what a user wrote can be examined alone.
    without_sums: bool = False
    # What the function is given.
    bead_shape: tuple[int, ...] = ()
    # Each term with a box adds its own.
    cells: list[PeriodicCell] = field(default_factory=list)
    # The unit systems that terms have assumed.
    units: set[str | None] = field(default_factory=set)
    # Whether the function asked for the cell, and whether a sum may jump within its cutoff.
    has_own_terms: bool = False
    has_rough_sum: bool = False
    # Whether it holds any of our own sums.
    has_sums: bool = False
    # About what their pairs take in any ring, and for each bead.
    bytes_for_pairs: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def follow(self, start: PeriodicCell) -> PeriodicCell:
        """Note a term's box at the `start`, and give the cell that it has become."""
        self.cells.append(start)
        if self.cell is not None and not is_same_cell(self.cell, start):
            own = self.cell.start.tolist()
            raise TypeError(f"A term's box is {start.start.tolist()}, but the ring's is {own}.")
        return self.cell or start

    def include(self, other: "Tracing") -> None:
        """Take on what the terms of a function reported when it was traced earlier."""
        for cell in other.cells:
            self.follow(cell)
        self.units |= other.units
        self.has_rough_sum |= other.has_rough_sum
        self.has_sums |= other.has_sums
        self.bytes_for_pairs += other.bytes_for_pairs

    def with_current_cell(self, value: pt.TensorVariable) -> pt.TensorVariable:
        """The graph, with each of `placeholder_for` replaced."""
        found = [x for x in ancestors([value]) if hasattr(x.tag, "cell")]
        self.has_own_terms |= bool(found)
        cells = {x: self.follow(x.tag.cell) for x in found}
        edges = {x: pt.specify_shape(y.edges, x.type.shape) for x, y in cells.items() if self.cell}
        return graph_replace(value, edges, strict=False) if edges else value

    @contextmanager
    def active(self, bead_shape: tuple[int, ...]) -> Iterator[None]:
        self.bead_shape = bead_shape
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Tracing | None] = ContextVar("tracing", default=None)


def current_tracing() -> Tracing:
    return _current.get() or Tracing()


def placeholder_for(cell: PeriodicCell) -> pt.TensorVariable:
    """Make a constant of the cell's starting edges, which a ring replaces by its current ones."""
    edges = pt.constant(cell.start)
    edges.tag.cell = cell
    return edges


def is_same_cell(one: PeriodicCell, other: PeriodicCell) -> bool:
    """Tell whether two cells are equal at the start, to rounding."""
    if one.start.shape != other.start.shape:
        return False
    return np.allclose(one.start, other.start, 0, 1e-12 * abs(one.start).max())
