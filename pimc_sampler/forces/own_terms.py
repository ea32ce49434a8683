"""Tests on the periodic terms that users write, which must follow the cell and be continuous."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.graphs.continuity import may_repeat
from pimc_sampler.graphs.tracing import Tracing
from pimc_sampler.periodic import PeriodicCell

_MOST_ENTRIES = 500
_STRETCH = 1.0173
_N_LINES = 12
_HALVINGS = 40


def has_box_built_in(
    graph_of: Callable[[Tracing], BeadGraph], cell: PeriodicCell, near: np.ndarray
) -> bool:
    """Tell whether some part repeats with the starting box, even when the cell has grown."""
    # The whole would not show that, since bonds do not repeat at all.
    scale = pytensor.shared(np.float64(1.0))
    graph = graph_of(Tracing(cell.dilated(scale), without_sums=True))
    if _lists_images(graph, cell):
        return True
    repeating: dict[Any, None] = {}
    for node in _nodes_after(graph):
        if may_repeat(node) or not repeating.keys().isdisjoint(node.inputs):
            repeating |= dict.fromkeys(node.outputs)
    if not (parts := [x for x in repeating if getattr(x, "dtype", "") == "float64"]):
        return False
    entries = pt.concatenate([x.ravel()[:: x.size // _MOST_ENTRIES + 1] for x in parts])
    rng = np.random.default_rng(0)
    start = _shaken(near, cell, rng)

    def change(factor: float, images: np.ndarray) -> np.ndarray:
        scale.set_value(np.float64(factor))
        before = graph.at(factor * start, entries)
        after = graph.at(factor * (start + images @ cell.start), entries)
        return abs(after - before) if after.shape == before.shape else np.zeros(0)

    # Sites between atoms go to an image of themselves only if all atoms go the same way.
    for shape in (start.shape, start.shape[1:]):
        images = rng.choice([-2.0, -1.0, 1.0, 2.0], shape)
        with np.errstate(all="ignore"):
            changes = [change(1.0, 0.382 * images), change(1.0, images), change(_STRETCH, images)]
        if len({len(x) for x in changes}) == 1:
            usual, in_start, in_grown = changes
            if np.any((usual > 1e-6) & (in_start < 1e-9 * usual) & (in_grown > 1e-4 * usual)):
                return True
    return False


def _lists_images(graph: BeadGraph, cell: PeriodicCell) -> bool:
    """Whether fixed lattice vectors are added to positions, as in a sum over images."""
    nodes = _nodes_after(graph)
    moving = {graph.bead, *(x for node in nodes for x in node.outputs)}
    for node in nodes:
        if type(getattr(node.op, "scalar_op", None)).__name__ not in ("Add", "Sub"):
            continue
        for term in (x for x in node.inputs if x not in moving):
            while term.owner and len(term.owner.inputs) == 1:
                term = term.owner.inputs[0]
            if isinstance(term, Constant) and np.shape(term.data)[-1:] == cell.start.shape[1:]:
                images = term.data @ np.linalg.inv(cell.start)
                if np.allclose(images, np.rint(images), 0, 1e-9) and _are_images(images):
                    return True
    return False


def _are_images(counts: np.ndarray) -> bool:
    """Tell whether shifts are periodic images, which come in opposite pairs, unlike sites."""
    rows = {tuple(row) for row in np.rint(counts).reshape(-1, counts.shape[-1]) if row.any()}
    return bool(rows) and rows == {tuple(-x for x in row) for row in rows}


def jumps_nearby(graph: BeadGraph, cell: PeriodicCell, near: np.ndarray) -> bool:
    """Whether the value jumps where a condition or a rounding changes, on lines through `near`."""
    outputs = [x for node in _nodes_after(graph) for x in node.outputs if hasattr(x, "dtype")]
    rng = np.random.default_rng(0)
    spacing = _spacing(near, cell)
    for switch in filter(_is_stepped, outputs):
        for line in range(_N_LINES):
            low = _shaken(near, cell, rng)
            way = spacing * 0.1 * 1.5**line * rng.standard_normal(near.shape)
            high = low + way * (rng.random((len(near), 1)) < max(0.1, 2 / len(near)))
            if np.array_equal(first := graph.at(low, switch), graph.at(high, switch)):
                continue
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_before = np.array_equal(graph.at(middle, switch), first)
                low, high = (middle, high) if is_before else (low, middle)
            # A kink changes the value across the gap about as much as just beside it.
            values = [graph.at(low + k * (high - low)) for k in (-100, 0, 1, 101)]
            before, across, after = abs(np.diff(values))
            if across > before + after + 1e-9 * abs(values[1]) + 1e-300:
                return True
    return False


def _is_stepped(variable: Any) -> bool:
    name = type(getattr(variable.owner.op, "scalar_op", None)).__name__
    is_plain = variable.dtype.startswith("float") or "Shape" in type(variable.owner.op).__name__
    return name.startswith(("Round", "Floor", "Ceil", "Trunc", "Sign", "IntDiv")) or not is_plain


def _nodes_after(graph: BeadGraph) -> list[Any]:
    """List the graph's nodes that depend on the bead, in order."""
    moving = {graph.bead}
    nodes = []
    for node in toposort([graph.value]):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            nodes.append(node)
    return nodes


def _spacing(near: np.ndarray, cell: PeriodicCell) -> float:
    return (cell.start_volume / len(near)) ** (1 / len(cell.start))


def _shaken(near: np.ndarray, cell: PeriodicCell, rng: np.random.Generator) -> np.ndarray:
    """Displace a structure at random, off any symmetry of the start."""
    return near + 0.05 * _spacing(near, cell) * rng.standard_normal(near.shape)
