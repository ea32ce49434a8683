"""The types of kernels' arguments, which let a kernel be compiled before it is called.

Named state comes in two forms. A `NamedTuple` holds arrays, and numbers that a kernel only reads.
A `Struct` holds numbers that it changes, or is one row of a table.
"""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, get_args

import numba
import numpy as np

# Contiguous arrays, each with its dtype and its number of axes. A `Struct` serves as a dtype.
Floats1 = Annotated[np.ndarray, np.float64, 1]
Floats2 = Annotated[np.ndarray, np.float64, 2]
Floats3 = Annotated[np.ndarray, np.float64, 3]
Integers = Annotated[np.ndarray, np.int64, 1]
Booleans = Annotated[np.ndarray, np.bool_, 1]
Words = Annotated[np.ndarray, np.uint64, 2]


class Struct:
    """The fields of a NumPy record. One that is an array is `Annotated` with a dtype and a shape.

    Kernels write `table[0].field`. In Python, `table["field"]` is far quicker.
    """

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        fields = [
            (name, *(get_args(kind)[1:] or [kind]))
            for name, kind in inspect.get_annotations(cls).items()
        ]
        cls.dtype = np.dtype((np.record, np.dtype(fields, align=True)))

    @classmethod
    def table(cls, shape: int | tuple[int, ...] = 1) -> np.ndarray:
        return np.zeros(shape, cls.dtype)


def signature_of(function: Callable[..., Any]) -> tuple[Any, ...]:
    kinds = [x.annotation for x in inspect.signature(function).parameters.values()]
    return tuple(numba.typeof(_example_of(kind)) for kind in kinds)


def _example_of(kind: Any) -> Any:
    if kind in (int, float, bool):
        return kind()
    if hasattr(kind, "_fields"):
        return kind(*map(_example_of, inspect.get_annotations(kind).values()))
    _, entries, n_axes = get_args(kind)
    return np.zeros((0,) * n_axes, entries.dtype if issubclass(entries, Struct) else entries)
