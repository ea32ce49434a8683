"""Which well a point belongs to."""

import math

import numpy as np

from pimc_sampler.kernels.jit import entry


@entry
def nearest_well(
    point: np.ndarray, scale: float, centres: np.ndarray, metrics: np.ndarray,
    handicaps: np.ndarray, period: np.ndarray,
) -> int:  # fmt: skip
    """That with the least |metric @ (scale * point - centre)|² + handicap, by the nearest image."""
    best, least = 0, math.inf
    for well in range(len(centres)):
        distance = handicaps[well]
        for row in range(point.size):
            along = 0.0
            for c in range(point.size):
                offset = scale * point[c] - centres[well, c]
                if period[c] < math.inf:
                    offset -= period[c] * np.rint(offset / period[c])
                along += metrics[well, row, c] * offset
            distance += along * along
        if distance < least:
            best, least = well, distance
    return best
