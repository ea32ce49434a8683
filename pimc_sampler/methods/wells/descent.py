"""Many starts are minimised at once, which SciPy cannot do, for the cost of one."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pimc_sampler.ring.surface import PotentialSurface

_MOST_ITERATIONS = 200
# In kT.
_TOLERANCE = 1e-7
# Whole matrices are kept if an update of all takes fewer products, and else so many steps.
_MOST_WORK = 2**24
_MEMORY = 6


class Minima(NamedTuple):
    points: np.ndarray
    energies: np.ndarray
    # False for a descent that was still falling fast when it was given up.
    settled: np.ndarray


def descend(
    surface: PotentialSurface,
    starts: np.ndarray,
    unit: np.ndarray,
    radius: np.ndarray,
    free: np.ndarray | bool = True,
    guess: np.ndarray | None = None,
) -> Minima:
    """Minimise the `free` coordinates by BFGS, from a trust `radius` in lengths of `unit`."""
    # With many coordinates, a `guess` at the inverse Hessian in those units saves most steps.
    points = np.clip(starts, surface.low, surface.high)
    radius = np.array(radius, dtype=float)
    energies, gradients = surface(points)
    with np.errstate(all="ignore"):
        gradients = np.nan_to_num(gradients * unit, posinf=0.0, neginf=0.0) * free
        scale = radius / np.maximum(np.linalg.norm(gradients, axis=1), 1e-100)
        is_small = len(starts) * len(unit) ** 3 <= _MOST_WORK and guess is None
        inverse = _Dense(scale, len(unit)) if is_small else _Limited(gradients, radius, guess)
        active = np.flatnonzero(np.isfinite(energies))
        earlier = energies
        for iteration in range(_MOST_ITERATIONS):
            if not len(active):
                break
            if iteration == _MOST_ITERATIONS * 3 // 4:
                earlier = energies.copy()
            x = points[active]
            g = gradients[active]
            held = ((x <= surface.low) & (g > 0)) | ((x >= surface.high) & (g < 0))
            g = np.where(held, 0.0, g)
            step = np.where(held, 0.0, -inverse.times(active, g))
            promise = -np.sum(step * g, axis=1)
            step *= np.minimum(1.0, radius[active] / np.linalg.norm(step, axis=1))[:, None]
            trial = np.clip(x + np.nan_to_num(step) * unit, surface.low, surface.high)
            step = (trial - x) / unit
            new_energy, new_gradient = surface(trial)
            new_gradient = new_gradient * unit * free
            better = new_energy < energies[active]
            change = np.where(held, 0.0, new_gradient - g)
            inverse.update(active, step, change, better)
            length = np.linalg.norm(step, axis=1)
            radius[active] = np.where(better, np.maximum(radius[active], 2 * length), 0.3 * length)
            moved = active[better]
            points[moved] = trial[better]
            energies[moved] = new_energy[better]
            gradients[moved] = np.nan_to_num(new_gradient[better], posinf=0.0, neginf=0.0)
            stalled = length <= 1e-13 * (1e-3 + np.linalg.norm(x / unit, axis=1))
            active = active[(promise > _TOLERANCE) & ~stalled & np.isfinite(energies[active])]
        settled = energies > -np.inf
        settled[active] = earlier[active] - energies[active] < 10
    return Minima(points, energies, settled)


class _Dense:
    """The inverse Hessians. Where the potential curves downwards, steps are only lengthened."""

    def __init__(self, scale: np.ndarray, width: int) -> None:
        self._matrices = scale[:, None, None] * np.eye(width)

    def times(self, rows: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        return np.einsum("pij,pj->pi", self._matrices[rows], gradients)

    def update(
        self, rows: np.ndarray, step: np.ndarray, change: np.ndarray, better: np.ndarray
    ) -> None:
        inverse = self._matrices[rows]
        curvature = np.sum(step * change, axis=1)[:, None, None]
        projector = np.eye(step.shape[1]) - step[:, :, None] * change[:, None, :] / curvature
        new = projector @ inverse @ projector.mT + step[:, :, None] * step[:, None, :] / curvature
        usable = (curvature > 0) & np.isfinite(new).all(axis=(1, 2), keepdims=True)
        lengthened = inverse * np.where(better, 4.0, 1.0)[:, None, None]
        self._matrices[rows] = np.where(usable, new, lengthened)


class _Limited:
    """Inverse Hessians from the last few steps alone (Liu and Nocedal, Math. Program. 45, 503)."""

    def __init__(self, gradients: np.ndarray, radius: np.ndarray, guess: np.ndarray | None) -> None:
        self._guess = guess
        self._scale = radius / np.maximum(np.linalg.norm(self._guessed(gradients), axis=1), 1e-100)
        # The steps, the changes of the gradient, and one over their products, by age.
        self._memory: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def _guessed(self, gradients: np.ndarray) -> np.ndarray:
        return gradients if self._guess is None else gradients @ self._guess

    def times(self, rows: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        memory = [[x[rows] for x in entry] for entry in self._memory]
        shares = []
        for step, change, weight in reversed(memory):
            shares.append(weight * np.vecdot(step, gradients))
            gradients = gradients - shares[-1][:, None] * change
        result = self._scale[rows, None] * self._guessed(gradients)
        for step, change, weight in memory:
            result += (shares.pop() - weight * np.vecdot(change, result))[:, None] * step
        return result

    def update(
        self, rows: np.ndarray, step: np.ndarray, change: np.ndarray, better: np.ndarray
    ) -> None:
        curvature = np.vecdot(step, change)
        scale = curvature / np.vecdot(change, self._guessed(change))
        usable = (curvature > 0) & np.isfinite(scale)
        self._scale[rows] = np.where(usable, scale, self._scale[rows] * np.where(better, 4.0, 1.0))
        for _, _, weights in self._memory:  # they would keep the steps short
            weights[rows[~usable]] = 0.0
        steps, changes = np.zeros((2, len(self._scale), step.shape[1]))
        weights = np.zeros(len(self._scale))
        steps[rows[usable]] = step[usable]
        changes[rows[usable]] = change[usable]
        weights[rows[usable]] = 1 / curvature[usable]
        self._memory.append((steps, changes, weights))
