"""Argument checks. Each error names the argument, its value and the remedy."""

import reprlib
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def show(value: Any) -> str:
    """A value, short enough for a message."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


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
    if value is None:
        return None
    array = positive_array("period", value)
    if array.shape not in ((), bead_shape[-1:], bead_shape):
        raise ValueError(
            f"period={show(value)} does not fit bead_shape={bead_shape}. Give a scalar, "
            "one length per entry of the last axis, or an array of the whole bead_shape."
        )
    return array
