"""State that goes in a checkpoint."""

from typing import ClassVar

import numpy as np


class Saved:
    """Saves and restores the attributes that `_SAVED` names, which are numbers or arrays."""

    _SAVED: ClassVar[tuple[str, ...]]

    def save(self) -> dict[str, np.ndarray]:
        return {name: np.array(getattr(self, name)) for name in self._SAVED}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        for name in self._SAVED:
            setattr(self, name, saved[name].copy() if saved[name].ndim else saved[name].item())
