"""A PyTensor function as a C function, for `_jit.pointers.call_address`.

Its first input is the ring. The others are found through a table that holds, for each in turn,
an address and then a shape. Its results, which are float64, go end to end.
"""

import ctypes
import hashlib
import math
from typing import Any

import numba
import numpy as np

from pimc_sampler._jit.caching import lacks_file, put_key_in_name, source_key
from pimc_sampler._jit.calling import for_linking
from pimc_sampler._jit.compiling import announce
from pimc_sampler._jit.decorators import PythonCallback, c_function
from pimc_sampler._jit.pointers import SUCCESS, as_pointer

_SOURCE = """
def model_function(ring, result, inputs):
    table = carray(as_pointer(inputs), {table_size}, np.int64)
    arguments = {arguments}
    try:
        values = graph(*arguments)
    except Exception:
        return 0
    end = 0
{stores}
    return SUCCESS
"""
_STORE_ARRAY = """
    flat{k} = values[{k}].ravel()
    out = carray(as_pointer(result + 8 * end), flat{k}.size, np.float64)
    for i in range(flat{k}.size):
        out[i] = flat{k}[i]
    end += flat{k}.size"""
_STORE_SCALAR = """
    carray(as_pointer(result + 8 * end), 1, np.float64)[0] = np.asarray(values[{k}]).item()
    end += 1"""
# Python builds a longer tuple by way of a list, which numba cannot follow.
_GROUP = 30


def table_of(arrays: list[np.ndarray]) -> list[int]:
    return [number for array in arrays for number in (array.ctypes.data, *array.shape)]


def _compiled_around(graph: Any, source: str) -> Any:
    # These are internal to PyTensor, so the package must import without them.
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

    graph_key = CACHED_SRC_FUNCTIONS.get(graph.py_func)
    text = f"{graph_key}{source}{source_key(__file__)}"
    key = graph_key and hashlib.sha256(text.encode()).hexdigest()
    scope = {"np": np, "carray": numba.carray, "as_pointer": as_pointer, "SUCCESS": SUCCESS}
    scope |= {"graph": for_linking(graph), "__name__": __name__}
    wrapper = compile_numba_function_src(source, "model_function", scope, cache_key=key)
    if key:
        put_key_in_name(wrapper, key)
        if lacks_file(numba.njit(wrapper, cache=True)):
            announce()
    return c_function(wrapper, is_cached=bool(key))


class NativeFunction:
    """Runs without Python. The machine code goes in PyTensor's cache, where workers find it."""

    def __init__(self, function: Any, shape: tuple[int, ...], any_length: bool = False) -> None:
        """A ring of `any_length` has its number of beads just before its first coordinate."""
        count = "int(carray(as_pointer(ring - 8), 1, np.float64)[0])"
        text = f"({count}, {', '.join(map(str, shape[1:]))})" if any_length else str(shape)
        arguments = [f"carray(as_pointer(ring), {text}, np.float64)"]
        size = 0
        for variable in function.maker.fgraph.inputs[1:]:
            text = "".join(f"table[{size + 1 + axis}], " for axis in range(variable.ndim))
            dtype = "bool_" if variable.dtype == "bool" else variable.dtype
            arguments.append(f"carray(as_pointer(table[{size}]), ({text}), np.{dtype})")
            size += 1 + variable.ndim
        stores = "".join(
            (_STORE_ARRAY if output.ndim else _STORE_SCALAR).format(k=k)
            for k, output in enumerate(function.maker.fgraph.outputs)
        )
        groups = (arguments[k : k + _GROUP] for k in range(0, len(arguments), _GROUP))
        joined = " + ".join(f"({', '.join(group)},)" for group in groups)
        source = _SOURCE.format(table_size=size, stores=stores, arguments=joined)

        self._compiled = _compiled_around(function.vm.jit_fn, source)
        self.address: int = self._compiled.address
        self.error: BaseException | None = None


class PythonFunction:
    """Calls back into Python, for graphs that numba cannot compile."""

    def __init__(self, function: Any, shape: tuple[int, ...], inputs: list[np.ndarray]) -> None:
        self.error: BaseException | None = None
        self.calls: list[Any] | None = None

        def call(ring: int, result: int, table: int) -> int:
            try:
                beads = _view(ring, shape).copy()
                with np.errstate(all="ignore"):
                    values = function(beads, *inputs)
                if self.calls is not None and len(self.calls) < 2:
                    self.calls.append((beads, values))
                flat = np.concatenate(values, axis=None)
                _view(result, flat.shape)[:] = flat
            except BaseException as error:  # it cannot cross the compiled loop, so it waits here
                # PyTensor hangs its graph on it, which could not be sent back from a worker.
                for raised in filter(None, (error, error.__context__)):
                    for name in ("__op_instance__", "__thunk_trace__"):
                        vars(raised).pop(name, None)
                self.error = error
                return 0
            return SUCCESS

        self._compiled = PythonCallback(call)
        self.address = self._compiled.address


def _view(address: int, shape: tuple[int, ...]) -> np.ndarray:
    memory: Any = (ctypes.c_double * math.prod(shape)).from_address(address)
    return np.frombuffer(memory).reshape(shape)
