"""State that goes in a checkpoint, kept apart by owner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

State = dict[str, np.ndarray]


class Saved:
    """Saves the attributes that `_SAVED` names, which are numbers or arrays, and its `parts`."""

    _SAVED: ClassVar[tuple[str, ...]] = ()
    # Attributes that were renamed after a release keep the names under which it stored them.
    _STORED_AS: ClassVar[dict[str, str]] = {}
    # Whether it can join a chain that was stored without it. It then starts from `reset`.
    can_join_late: ClassVar[bool] = False

    def reset(self) -> None:
        """A chain is about to be placed at its start."""

    def parts(self) -> Mapping[str, Any]:
        """What it owns that has state too, by the prefix under which that is saved."""
        return {}

    def save(self) -> State:
        saved = {self._STORED_AS.get(x, x): np.array(getattr(self, x)) for x in self._SAVED}
        for owner, part in self.parts().items():
            saved |= {f"{owner}/{key}": value for key, value in part.save().items()}
        return saved

    def restore(self, saved: State) -> None:
        for name in self._SAVED:
            value = saved[self._STORED_AS.get(name, name)]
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


def with_owners(stored: State, keys: list[str]) -> State:
    """A state from a release that named no owners, under those of `keys` that it can fill.

    Where two owners now use one name, it cannot tell whose the value was.
    """
    if any("/" in key for key in stored):
        return stored
    names = [
        " ".join([*(x for x in owners if x.startswith("replica ")), name])
        for *owners, name in (key.split("/") for key in keys)
    ]
    pairs = zip(keys, names, strict=True)
    return {key: stored[name] for key, name in pairs if name in stored and names.count(name) == 1}
