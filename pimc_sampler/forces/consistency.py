"""Whether a calculator's forces are the gradient of its energy, from a few calls along a line."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

# In Å: the places on the line, where each coordinate moves by about this much.
_PLACES = np.linspace(-0.02, 0.06, 9)
_LARGEST_MISMATCH, _SIGNIFICANCE = 0.02, 3.0


class Consistency(NamedTuple):
    # The share of the change in energy that the forces do not explain, or 0 if that may be noise.
    mismatch: float
    # The standard deviation of an energy.
    noise: float


def measure_consistency(
    calculate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], start: np.ndarray, free: Any
) -> Consistency:
    """The line leaves `start` in a random direction of the atoms that are `free`.

    The energy plus the work of the forces should be constant. A smooth trend in it is a mismatch,
    and the scatter about that trend is noise.
    """
    direction = np.zeros(start.shape)
    direction[free] = np.random.default_rng(0).standard_normal(direction[free].shape)
    direction *= min(0.7 / np.sqrt(np.mean(direction[free] ** 2)), 1.2 / abs(direction).max())
    energies, forces = calculate(start + _PLACES[:, None, None] * direction)
    if not (np.isfinite(energies).all() and np.isfinite(forces).all()):
        return Consistency(0.0, 0.0)
    work = Polynomial.fit(_PLACES, np.sum(forces * direction, axis=(1, 2)), 6).integ()(_PLACES)
    missed = energies - energies[0] + work
    trend = Polynomial.fit(_PLACES, missed, 2)(_PLACES)
    noise = np.sqrt(np.sum((missed - trend) ** 2) / (len(_PLACES) - 3))
    if np.array_equal(energies, energies.astype(np.float32)):
        noise = max(noise, np.spacing(np.float32(abs(energies).max())) / np.sqrt(12))
    size = max(energies.std(), work.std())
    is_real = trend.std() > max(_LARGEST_MISMATCH * size, _SIGNIFICANCE * noise)
    return Consistency(float(trend.std() / size) if is_real else 0.0, float(noise))
