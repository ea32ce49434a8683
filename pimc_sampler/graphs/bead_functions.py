"""From a user's function of one bead to a graph over all beads."""

from collections.abc import Callable
from copy import copy
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pimc_sampler._checks import show
from pimc_sampler.graphs.numbers import mark_numbers
from pimc_sampler.graphs.tracing import Tracing

BeadFunction = Callable[[pt.TensorVariable], Any]


@node_rewriter([Elemwise])
def _in_pairs(fgraph: Any, node: Any) -> list[Any] | None:
    """Split a sum or a product of several terms, since NumPy's ufuncs take only two."""
    if len(node.inputs) < 3 or not isinstance(node.op.scalar_op, ps.Add | ps.Mul):
        return None
    return [reduce(node.op, node.inputs).astype(node.outputs[0].dtype)]


# Runs a graph op by op in NumPy, for when compiling is impossible or not worth its time. Fused
# ops, which nested squares are too, would run entry by entry.
_FUSING = ("fusion", "inplace", "cxx_only", "BlasOpt", "local_pow_to_nested_squaring")
NUMPY_MODE = Mode("py", "fast_run").excluding(*_FUSING).register((in2out(_in_pairs), 100))


def numpy_function(inputs: list[Any], outputs: Any) -> Any:
    return pytensor.function(inputs, outputs, mode=NUMPY_MODE, on_unused_input="ignore")


def grad(value: Any, wrt: Any, **options: Any) -> Any:
    """Differentiate a graph, which gives zero if it does not depend on `wrt`."""
    return pt.grad(value, wrt, disconnected_inputs="ignore", **options)


def starting_function(inputs: list[Any], value: pt.TensorVariable) -> Callable[..., np.ndarray]:
    """Make a NumPy function in which the current model's variables take their initial values."""
    starts = {}
    model = pm.Model.get_context(error_if_none=False)
    if model is not None and not set(model.free_RVs).isdisjoint(ancestors([value])):
        (value,) = model.replace_rvs_by_values([value])
        point = model.initial_point()
        starts = {var: point[var.name] for var in model.value_vars}
    function = numpy_function([*inputs, *starts], value)
    return lambda *arguments: function(*arguments, *starts.values())


class BeadGraph:
    """A function's value at one symbolic bead. `argument` is its name in messages."""

    def __init__(
        self, argument: str, function: BeadFunction, shape: tuple, tracing: Tracing | None = None
    ) -> None:
        self.argument = argument
        self.bead = pt.tensor("bead", dtype="float64", shape=shape)
        tracing = tracing or Tracing()
        self.value = tracing.with_current_cell(call_on(argument, function, self.bead, tracing))
        mark_numbers(argument, self.value, self.bead)
        self._evaluators: dict[pt.TensorVariable, Callable[[np.ndarray], np.ndarray]] = {}
        self.shape = self._static_shape()

    def rebound(self) -> "BeadGraph":
        """Give the same function of the variables and data of the model that is current now."""
        twin = copy(self)
        twin.value = in_current_model(self.value)
        twin._evaluators = self._evaluators if twin.value is self.value else {}
        return twin

    def _static_shape(self) -> tuple[int, ...]:
        if None not in self.value.type.shape:
            return tuple(self.value.type.shape)
        return tuple(map(int, self.at(np.ones(self.bead.type.shape), self.value.shape)))

    @property
    def is_constant(self) -> bool:
        """Whether it is plainly so, as 0 * x + 1 is. A large graph is not simplified to see."""
        is_small = len(list(ancestors([self.value]))) < 30
        value = rewrite_graph(self.value, clone=True) if is_small else self.value
        return not any(x.name == self.bead.name for x in ancestors([value]))

    def at(self, position: np.ndarray, value: pt.TensorVariable | None = None) -> np.ndarray:
        """Evaluate at one position. Other model variables take their initial values."""
        value = self.value if value is None else value
        if value not in self._evaluators:
            self._evaluators[value] = starting_function([self.bead], value)
        with np.errstate(all="ignore"):
            return self._evaluators[value](position)

    def over(self, beads: pt.TensorVariable, value: Any = None) -> pt.TensorVariable:
        """The value, or another graph of the same bead, with a leading axis over `beads`."""
        value = self.value if value is None else value
        if self.bead not in ancestors([value]):
            return pt.broadcast_to(value, (beads.shape[0], *value.shape))
        return vectorize_graph(value, {self.bead: beads})


def call_on(
    argument: str,
    function: BeadFunction,
    bead: pt.TensorVariable,
    tracing: Tracing,
    most_rows: int | None = None,
) -> pt.TensorVariable:
    """Call a user's function on a symbolic `bead`, and explain whatever goes wrong."""
    if not callable(function):
        raise TypeError(
            f"{argument}={show(function)} is not a function. Give a function of one bead, "
            "such as lambda x: x**2 / 2."
        )
    label = f"{argument}={getattr(function, '__name__', show(function))}"
    try:
        with tracing.active(bead.type.shape):
            result = function(bead)
        is_huge = most_rows is not None and (n_rows := _count_rows(result)) > most_rows
        value = _as_tensor(0.0 if is_huge else result)
    except MemoryError:
        raise
    except Exception as error:
        raise TypeError(
            f"{label} failed on a symbolic bead of bead_shape={bead.type.shape} "
            f"({type(error).__name__}: {error}). Write it with pytensor.tensor (pt.exp, "
            "pt.switch, pt.stack) rather than math, NumPy or `if`, return its value, and "
            "check bead_shape."
        ) from error
    if is_huge:
        raise ValueError(
            f"{label} returns {n_rows} levels, and the limit is {most_rows}. Leave out those "
            "that lie far above kT."
        )
    if value.dtype.startswith("complex"):
        raise ValueError(f"{label} returns {value.dtype} values. Give a real function.")
    return in_current_model(value.astype("float64"))


def wrap(beads: pt.TensorVariable, period: np.ndarray | None) -> pt.TensorVariable:
    """Wrap coordinates into [-period/2, period/2), unless their period is infinite."""
    if period is None:
        return beads
    return beads - np.where(np.isinf(period), 0.0, period) * pt.floor(beads * (1 / period) + 0.5)


def _count_rows(value: Any) -> int:
    if isinstance(value, pt.TensorVariable):
        return (value.type.shape[0] or 0) if value.ndim else 0
    return len(value) if isinstance(value, list | tuple) or np.ndim(value) else 0


def _as_tensor(value: Any) -> pt.TensorVariable:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return pt.stack([_as_tensor(entry) for entry in value])
    if value is None:
        raise TypeError("it returned None")
    return pt.as_tensor(value)


def in_current_model(value: pt.TensorVariable) -> pt.TensorVariable:
    """Swap in the current model's variables, since after `pm.do` a graph has the old model's."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return value
    named = model.named_vars
    known = (x for x in ancestors([value]) if x.owner is not None or hasattr(x, "get_value"))
    old = {x: named[x.name] for x in known if named.get(x.name, x) is not x}
    return graph_replace(value, old, strict=False) if old else value
