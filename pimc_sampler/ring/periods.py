"""Periodic coordinates."""

import numpy as np


def nearest_image(offsets: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The shortest image of each offset. An infinite period is none."""
    return offsets - np.where(np.isinf(period), 0.0, period) * np.round(offsets / period)
