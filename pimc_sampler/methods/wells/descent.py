"""Many starts are minimised at once, which SciPy cannot do, for the cost of one."""

from typing import NamedTuple

import numpy as np

from pimc_sampler.ring.surface import PotentialSurface

_MOST_ITERATIONS = 200
# In kT.
_TOLERANCE = 1e-7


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
) -> Minima:
    """Minimise the `free` coordinates by BFGS, from a trust `radius` in lengths of `unit`."""
    points = np.clip(starts, surface.low, surface.high)
    radius = np.array(radius, dtype=float)
    energies, gradients = surface(points)
    with np.errstate(all="ignore"):
        gradients = np.nan_to_num(gradients * unit, posinf=0.0, neginf=0.0) * free
        scale = radius / np.maximum(np.linalg.norm(gradients, axis=1), 1e-100)
        inverse = scale[:, None, None] * np.eye(len(unit))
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
            step = np.where(held, 0.0, -np.einsum("pij,pj->pi", inverse[active], g))
            promise = -np.sum(step * g, axis=1)
            step *= np.minimum(1.0, radius[active] / np.linalg.norm(step, axis=1))[:, None]
            trial = np.clip(x + np.nan_to_num(step) * unit, surface.low, surface.high)
            step = (trial - x) / unit
            new_energy, new_gradient = surface(trial)
            new_gradient = new_gradient * unit * free
            better = new_energy < energies[active]
            change = np.where(held, 0.0, new_gradient - g)
            inverse[active] = _updated(inverse[active], step, change, better)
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


def _updated(
    inverse: np.ndarray, step: np.ndarray, change: np.ndarray, better: np.ndarray
) -> np.ndarray:
    """The inverse Hessians. Where the potential curves downwards, steps are only lengthened."""
    curvature = np.sum(step * change, axis=1)[:, None, None]
    projector = np.eye(step.shape[1]) - step[:, :, None] * change[:, None, :] / curvature
    new = projector @ inverse @ projector.mT + step[:, :, None] * step[:, None, :] / curvature
    usable = (curvature > 0) & np.isfinite(new).all(axis=(1, 2), keepdims=True)
    return np.where(usable, new, inverse * np.where(better, 4.0, 1.0)[:, None, None])
