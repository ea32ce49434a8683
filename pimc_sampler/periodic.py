"""Periodic coordinates."""

from typing import Any

import numpy as np


def nearest_image(offsets: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The shortest image of each offset. An infinite period is none."""
    return offsets - np.where(np.isinf(period), 0.0, period) * np.round(offsets / period)


def in_scaled_box(beads: Any, scale: Any) -> Any:
    """Beads, as numbers or a graph, once the box's edges and their centroids are times `scale`."""
    return beads + (scale - 1) * beads.mean(axis=0)
