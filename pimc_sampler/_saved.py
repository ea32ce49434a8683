"""State that goes in a checkpoint, kept apart by owner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

State = dict[str, np.ndarray]


class Saved:
    """Saves the attributes that `_SAVED` names, which are numbers or arrays, and its `parts`."""

    _SAVED: ClassVar[tuple[str, ...]] = ()

    def reset(self) -> None:
        """A chain is about to be placed at its start."""

    def parts(self) -> Mapping[str, Any]:
        """List the objects within it that have state too, by the prefix of their saved arrays."""
        return {}

    def save(self) -> State:
        saved = {x: np.array(getattr(self, x)) for x in self._SAVED}
        for owner, part in self.parts().items():
            saved |= {f"{owner}/{key}": value for key, value in part.save().items()}
        return saved

    def restore(self, saved: State) -> None:
        for name in self._SAVED:
            value = saved[name]
            setattr(self, name, value.copy() if value.ndim else value.item())
        for owner, part in self.parts().items():
            part.restore(owned_by(owner, saved))


class Slot:
    """A number that compiled code changes. It lies in its owner's `table`, which has one row."""

    def __init__(self, table: str, field: str | None = None) -> None:
        self._table = table
        self._field = field

    def __set_name__(self, owner: type, name: str) -> None:
        self._field = self._field or name

    def __get__(self, owner: Any, _: type) -> Any:
        return getattr(owner, self._table)[self._field].item()

    def __set__(self, owner: Any, value: float) -> None:
        getattr(owner, self._table)[self._field] = value


@dataclass
class Owners(Saved):
    by_prefix: Mapping[str, Any]

    def parts(self) -> Mapping[str, Any]:
        return self.by_prefix


def owned_by(owner: str, saved: State) -> State:
    prefix = owner + "/"
    return {key.removeprefix(prefix): x for key, x in saved.items() if key.startswith(prefix)}
