"""Graphs of a ring as C functions, which follow the model's other variables and its data."""

import warnings
from collections.abc import Sequence
from importlib.metadata import version
from operator import is_
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pimc_sampler._jit import internals
from pimc_sampler._jit.decorators import C_FUNCTION
from pimc_sampler._jit.pointers import SUCCESS
from pimc_sampler.graphs.bead_functions import NUMPY_MODE
from pimc_sampler.graphs.data import data_in
from pimc_sampler.graphs.fast_math import fast_mode
from pimc_sampler.graphs.native import NativeFunction, PythonFunction, table_of
from pimc_sampler.graphs.numbers import is_number, numbers_as_data


def why_not_native(error: Exception) -> str:
    """Tell a model that numba cannot compile from a bridge that fails on any model."""
    x = pt.vector(shape=(2,))
    scale = pt.scalar()
    try:
        NativeFunction(compile_graph([x, scale], [scale * pt.sin(x)], mode=fast_mode()), (2,))
    except Exception as broken:
        return (
            f"pimc-sampler cannot compile any model with pytensor {version('pytensor')} and numba "
            f"{version('numba')} ({type(broken).__name__}: {str(broken)[:200]}), so each gradient "
            "runs in Python. The results are the same, but far slower. Your model is not at fault: "
            "upgrade pimc-sampler, or install earlier versions of those two."
        )
    reason = str(error).split(". ")[0].strip()[:200]
    return (
        f"numba cannot compile this model ({reason}), so each gradient runs in Python. "
        "The results are the same, but slower. Built-in PyTensor ops are faster."
    )


class ModelFunctions:
    """Compiled functions of the ring's `value`, one for each list in `ops`.

    `extras` are further inputs, which the owner keeps in the arrays that it gives to `share`.
    Functions of a ring of `any_length` serve only through `call`.
    """

    def __init__(
        self,
        model: pm.Model,
        value: pt.TensorVariable,
        shape: tuple[int, ...],
        graphs: list[list[pt.TensorVariable]],
        native: bool,
        extras: Sequence[pt.TensorVariable] = (),
        any_length: bool = False,
    ) -> None:
        flat = numbers_as_data([output for outputs in graphs for output in outputs])
        used = list(ancestors(flat))
        others = [var for var in model.value_vars if var is not value and var in set(used)]
        self.other_names = [var.name for var in others]
        self._shared = data_in(flat)
        self._shape = shape
        self.native = native and not internals.IS_OFF
        self._any_length = any_length
        # Why the functions run in Python, where they should not have had to.
        self.fallback_warning: str | None = None

        # Data become plain inputs, so that other values need no new compilation.
        placeholders = {var: var.type() for var in self._shared}
        if placeholders:
            replaced = iter(graph_replace(flat, placeholders))
            graphs = [[next(replaced) for _ in outputs] for outputs in graphs]
        self._dtypes = [var.dtype for var in (*others, *placeholders.values())]
        inputs = [value, *others, *placeholders.values(), *extras]

        def build(mode: Any) -> None:
            self._functions = [
                compile_graph(inputs, outputs, mode=mode, on_unused_input="ignore")
                for outputs in graphs
            ]
            self._link()

        if self.native:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("error", message="Numba will use object mode")
                    build(fast_mode())
            except Exception as error:  # numba fails in many ways, and NumPy can run them all
                self.native = False
                self.fallback_warning = why_not_native(error)
        if not self.native:
            build(NUMPY_MODE)

    def _link(self) -> None:
        self._inputs: list[np.ndarray] = []
        self._extras: list[np.ndarray] = []
        self._sources: list[Any] = []
        self._use_table([0])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*Cannot cache compiled function")
            self._entries: list[Any] = [
                NativeFunction(function, self._shape, self._any_length)
                if self.native
                else PythonFunction(function, self._shape, self._inputs)
                for function in self._functions
            ]

    @property
    def addresses(self) -> tuple[int, int, int]:
        """The addresses of the first function, the last, and the table of their other inputs."""
        return self._entries[0].address, self._entries[-1].address, self._table_at

    def call(self, index: int, beads: np.ndarray, size: int) -> np.ndarray:
        """Give a function's results end to end, in an array of that `size`, or NaN if it fails."""
        if not self.native:
            results = self._functions[index](beads.reshape(-1, *self._shape[1:]), *self._inputs)
            return np.concatenate(results, axis=None)
        ring = np.append(len(beads), beads)
        results = np.empty(size)
        function = C_FUNCTION(self._entries[index].address)
        status = function(ring.ctypes.data + 8, results.ctypes.data, self._table_at)
        return results if status == SUCCESS else np.full(size, np.nan)

    @property
    def other_values(self) -> dict[str, np.ndarray]:
        """The values of the model's other variables, as they were last read."""
        return dict(zip(self.other_names, self._inputs, strict=False))

    @property
    def can_change(self) -> bool:
        """Whether the functions have any input but the beads and the model's fixed numbers."""
        return bool(self.other_names or self._extras or not all(map(is_number, self._shared)))

    def share(self, *extras: np.ndarray) -> None:
        """Set other variables' values, which take effect at the next `follow(..., afresh=True)`."""
        self._extras = list(extras)

    def follow(self, point: dict[str, np.ndarray], afresh: bool) -> bool:
        """Read the other variables and the data. Returns whether they have changed."""
        if not (self._dtypes or afresh and self._extras):
            return False
        data = [var.container.storage[0] for var in self._shared]
        values = [point[name] for name in self.other_names]
        has_same_data = not afresh and all(map(is_, data, self._sources))
        if has_same_data and all(map(np.array_equal, values, self._inputs)):
            return False
        self._sources = data
        pairs = zip(values + data, self._dtypes, strict=True)
        self._inputs[:] = [np.array(array, dtype, order="C") for array, dtype in pairs]
        self._inputs += self._extras
        self._use_table(table_of(self._inputs))
        return True

    def _use_table(self, numbers: list[int]) -> None:
        self._table = np.array(numbers, dtype=np.int64)
        self._table_at: int = self._table.ctypes.data

    def raise_interrupt(self) -> None:
        """Forget a function's harmless failure, but raise it if it was an interrupt."""
        for entry in self._entries:
            error = entry.error
            entry.error = None
            if error is not None and not isinstance(error, Exception):
                raise error

    def raise_failure(self, beads: np.ndarray) -> None:
        for entry, function in zip(self._entries, self._functions, strict=True):
            error = entry.error
            entry.error = None
            if error is not None:
                raise error
            if self.native:
                function(beads.copy(), *self._inputs)  # fails again, this time with its message
        if self.native:
            raise RuntimeError(
                "The compiled model failed, and then ran when it was tried again at the same "
                "point. Memory may have run short, or an Op may depend on more than its inputs."
            )
        # Only a signal handler can raise in a callback before its `try` begins.
        raise KeyboardInterrupt

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_entries"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()
