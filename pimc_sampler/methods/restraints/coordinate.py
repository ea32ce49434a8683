"""A reaction coordinate: one number for each structure, which may repeat as an angle does."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from pimc_sampler import _checks
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph, grad, wrap
from pimc_sampler.graphs.continuity import kind_of
from pimc_sampler.graphs.frozen import FrozenFunction
from pimc_sampler.graphs.point_functions import is_random
from pimc_sampler.graphs.tracing import Tracing
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import Path

# The ops that can make a coordinate repeat, and what their results jump by.
_TURNS = {"ArcTan2": 2 * np.pi}
_ROUNDINGS = dict.fromkeys(("Floor", "Ceil", "RoundHalfToEven", "RoundHalfAwayFromZero"), 1.0)
# In thermal wavelengths. A start is often a point of symmetry, where gradients vanish.
_NUDGE = 0.05


class Coordinate:
    """The user's `f`. Its `period` is infinite if it has none."""

    def __init__(self, f: BeadFunction, ring: Ring, period: float | None = None) -> None:
        self.f = f = FrozenFunction("f", f, ring.path.point_shape)
        self._ring = ring
        shape = BeadGraph("f", f, ring.path.point_shape).shape
        if np.prod(shape) != 1:
            raise ValueError(f"f returns shape {shape}. A coordinate is one number: pick or sum.")
        if ring.initval is not None:
            self.require_finite_start()
        if period is None:
            self.period = min(self._periods(), default=np.inf)
        else:
            self.period = _checks.positive("period", period)

    def require_finite_start(self) -> None:
        graph = self.graph()
        with np.errstate(all="ignore"):
            value = 0.0 if is_random(graph) else graph.at(np.array(self._ring.first_bead))
        if not np.isfinite(value):
            raise ValueError(
                f"f is {value} at the ring's start, as 0/0 is in a switching function at its own "
                "cutoff. Cancel the common factor, as in 1 / (1 + (r / r0) ** 6), or move the "
                "start."
            )

    def of(self, point: pt.TensorVariable) -> pt.TensorVariable:
        """`point` is what the potential is given."""
        return pt.as_tensor(self.f(point)).sum()

    def over(self, beads: pt.TensorVariable, path: Path) -> pt.TensorVariable:
        """Give the coordinate at each of `beads`, which are as `path` keeps them."""
        graph = BeadGraph("f", self.of, path.point_shape, tracing=Tracing(path.cell))
        return graph.over(path.placed(beads))

    def at(self, centroid: pt.TensorVariable, path: Path) -> pt.TensorVariable:
        beads = pt.specify_shape(centroid[None], (1, *path.springs.bead_shape))
        return self.over(beads, path)[0]

    def gap(self, value: Any, centre: Any) -> Any:
        """`value - centre`, by the shorter way round. It serves numbers and graphs alike."""
        gap = value - centre
        if np.isinf(self.period):
            return gap
        if isinstance(gap, pt.TensorVariable):
            return wrap(gap, np.array(self.period))
        return gap - self.period * np.floor(gap / self.period + 0.5)

    def graph(self) -> BeadGraph:
        """Give the coordinate as a function of the ring's own positions, in the starting cell."""
        path = self._ring.path
        return BeadGraph("f", lambda x: self.at(x, path), path.springs.bead_shape)

    def near_start(self, count: int) -> np.ndarray:
        springs = self._ring.springs
        shifts = np.random.default_rng(0).standard_normal((count, *springs.bead_shape))
        return self._ring.first_bead + _NUDGE * springs.wavelength * shifts

    def _periods(self) -> Iterator[float]:
        """List the coordinate's gains when an angle in it gains a turn, or a position a box."""
        graph = self.graph()
        (point,) = self.near_start(1)
        # A box that changes gives no fixed period.
        jumps = _TURNS | _ROUNDINGS if self._ring.pressure is None else _TURNS
        for node in toposort([graph.value]):
            if (kind := kind_of(node)) == "Mod":
                yield from _steady_gain(graph, point, node, graph.at(point, node.inputs[1]))
            elif kind in jumps:
                yield from _steady_gain(graph, point, node, jumps[kind])


def _steady_gain(graph: BeadGraph, point: np.ndarray, node: Any, jump: Any) -> Iterator[float]:
    """Give the change of `graph` for one `jump` in the result of `node`, if all jumps agree."""
    (result,) = node.outputs
    if result.dtype != "float64":
        return
    blank = np.zeros(graph.at(point, result).shape)
    count = pytensor.shared(blank, shape=blank.shape)
    value = graph_replace(graph.value, {result: node.op(*node.inputs) + jump * count}, strict=False)
    gradients = graph.at(point, grad(value, count))
    entry = np.argmax(abs(gradients))
    values = []
    for turns in (-1, 0, 1, 2):
        count.set_value(turns * (np.arange(blank.size) == entry).reshape(blank.shape) * 1.0)
        values.append(float(graph.at(point, value)))
    gains = np.diff(values)
    if abs(gains[0]) > 1e-6 * np.max(np.abs(values)) and np.allclose(gains, gains[0], 1e-9, 0.0):
        yield float(f"{abs(gains.mean()):.12g}")
