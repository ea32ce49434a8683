"""Argument checks, and our warning. Each error names the argument, its value and the remedy."""

import reprlib
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np


class AccuracyWarning(UserWarning):
    """A result needs more draws or more beads before its error bar can be trusted."""


def show(value: Any) -> str:
    """A value, short enough for a message."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def roughly(count: float) -> str:
    """Give a forecast count to two digits."""
    return f"{float(f'{count:.2g}'):,.0f}"


def real_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        numeric = array.dtype.kind in "iuf"
    except (TypeError, ValueError):
        numeric = False
    if not numeric:
        raise TypeError(
            f"{name}={show(value)} is not numeric. Give plain real numbers, not a model variable."
        )
    return array.astype(np.float64)


def positive_array(name: str, value: Any) -> np.ndarray:
    array = real_array(name, value)
    if array.size == 0 or not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"{name}={show(value)} is not allowed. Give finite values above zero.")
    return array


def positive(name: str, value: Any) -> float:
    array = positive_array(name, value)
    if array.ndim:
        raise ValueError(f"{name}={show(value)} is an array. Give a single number.")
    return float(array)


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value) % 1 == 0)
    if isinstance(value, bool) or not is_whole or value < least or (most and value > most):
        span = f"from {least} to {most}" if most else f"of at least {least}"
        raise ValueError(f"{name}={show(value)} is not allowed. Give a whole number {span}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={show(value)} is not known. Choose one of {listed}.")


def bead_shape_of(value: Any) -> tuple[int, ...]:
    lengths = value if isinstance(value, tuple | list) else (value,)
    return tuple(whole("bead_shape", length) for length in lengths)


def per_coordinate(name: str, value: Any, bead_shape: tuple[int, ...]) -> np.ndarray:
    """Spread a scalar, or one value per entry of the first axis, over a bead."""
    array = positive_array(name, value)
    if array.shape not in ((), bead_shape[:1], bead_shape):
        raise ValueError(
            f"{name}={show(value)} has shape {array.shape}, which fits no axis of "
            f"bead_shape={bead_shape}. Give a scalar, one value per entry of the first axis, "
            "or an array of the whole bead_shape."
        )
    array = array.reshape(array.shape + (1,) * (len(bead_shape) - array.ndim))
    return np.broadcast_to(array, bead_shape).copy()


def period_of(value: Any, bead_shape: tuple[int, ...]) -> np.ndarray | None:
    """Check a `period`. In a list, None or infinity marks a coordinate without one."""
    if value is None:
        return None
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, dtype=object)):
        array = real_array("period", _filled(value, np.inf))
        positive_array("period", np.where(array == np.inf, 1.0, array))
    else:
        array = positive_array("period", value)
    if array.shape not in ((), bead_shape[-1:], bead_shape):
        raise ValueError(
            f"period={show(value)} does not fit bead_shape={bead_shape}. Give a scalar, "
            "one length per entry of the last axis, or an array of the whole bead_shape."
        )
    return None if np.isinf(array).all() else array


def _filled(value: Any, blank: float) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_filled(entry, blank) for entry in value]
    return blank if value is None else value


def bounds_of(
    value: Any, bead_shape: tuple[int, ...], period: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and the upper walls, each of the shape of a bead. None if there is no wall."""
    if value is None:
        return None
    if not (isinstance(value, list | tuple) or np.ndim(value)) or len(value) != 2:
        raise ValueError(f"bounds={show(value)} is not a pair. Give (low, high).")
    ends = [real_array("bounds", x) for x in map(_filled, value, (-np.inf, np.inf))]
    if any(end.shape not in ((), bead_shape[-1:], bead_shape) for end in ends):
        raise ValueError(
            f"bounds={show(value)} does not fit bead_shape={bead_shape}. Give (low, high), each a "
            "scalar, one value per entry of the last axis, or an array of the whole bead_shape."
        )
    low, high = (np.broadcast_to(end, bead_shape).copy() for end in ends)
    if not np.all(low < high):
        raise ValueError(f"bounds={show(value)} leaves no room. Give (low, high) with low < high.")
    walled = np.isfinite(low) | np.isfinite(high)
    if period is not None and np.any(walled & np.isfinite(period)):
        raise ValueError(
            f"bounds={show(value)} puts a wall on a coordinate with period={show(period)}. Give "
            "it infinite bounds, or None as its period."
        )
    return (low, high) if walled.any() else None


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor={show(executor)} cannot take work. Give a concurrent.futures executor or "
            "a Dask Client."
        )
    return executor


def warn_of(texts: Iterable[str]) -> None:
    """Warn on the user's own line, and again if that line has had the same warning before."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    frame = next(x for x in frames if x.f_globals.get("__name__", "").split(".")[0] != __package__)
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "<string>")
    for text in texts:
        warnings.warn_explicit(text, AccuracyWarning, *place)
