"""A chain's state as JSON and plain arrays, so that a checkpoint needs no pickle."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState
from pymc.util import RandomGeneratorState


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Something that JSON can hold. Arrays move into `arrays`."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays[key := f"a{len(arrays)}"] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": key}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, RandomGeneratorState):
        return {"rng": encode(list(value), arrays)}
    if isinstance(value, DataClassState) and is_dataclass(value):
        members = {field.name: getattr(value, field.name) for field in fields(value)}
        return {"state": [type(value).__name__, encode(members, arrays)]}
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {kind: [encode(item, arrays) for item in value]}
    raise TypeError(
        f"step keeps a {type(value).__name__} in its sampling_state, which a checkpoint cannot "
        "hold. Use another step method for that variable, or no checkpoint."
    )


def decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("array", "scalar"):
        return arrays[content] if kind == "array" else arrays[content][()]
    if kind == "rng":
        return RandomGeneratorState(*decode(content, arrays))
    if kind == "state":
        return _state_classes(DataClassState)[content[0]](**decode(content[1], arrays))
    if kind == "dict":
        return {key: decode(item, arrays) for key, item in content.items()}
    items = [decode(item, arrays) for item in content]
    return items if kind == "list" else tuple(items)


def _state_classes(base: Any) -> dict[str, type]:
    """A stored name can only select one of PyMC's state classes, never arbitrary code."""
    found = {base.__name__: base}
    for subclass in base.__subclasses__():
        found |= _state_classes(subclass)
    return found
