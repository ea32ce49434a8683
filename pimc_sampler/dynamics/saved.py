"""State that goes in a checkpoint."""

from typing import ClassVar

import numpy as np


class Saved:
    """Saves and restores the attributes that `_SAVED` names, which are numbers or arrays."""

    _SAVED: ClassVar[tuple[str, ...]] = ()
    # Attributes that were renamed after a release keep the names under which it stored them.
    _STORED_AS: ClassVar[dict[str, str]] = {}

    def save(self) -> dict[str, np.ndarray]:
        return {self._STORED_AS.get(x, x): np.array(getattr(self, x)) for x in self._SAVED}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        for name in self._SAVED:
            value = saved[self._STORED_AS.get(name, name)]
            setattr(self, name, value.copy() if value.ndim else value.item())
