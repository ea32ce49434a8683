"""The directions in which a well opens on a shelf, rather than rising as an oscillator does."""

from dataclasses import replace

import numpy as np

from pimc_sampler.methods.wells.descent import descend
from pimc_sampler.methods.wells.well import Well, spreads_of
from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.ring.surface import PotentialSurface

# The lowest points are sought on spheres of these radii, in a bead's standard deviations. An
# oscillator has risen by over 30 kT on the smaller, and a valley matters if it has risen by less.
_RADII = (24.0, 8.0)
_HIGHEST = 25.0
_MOST_VALLEYS = 4
_STARTS = 6
_SAME = 0.95


def find_valleys(surface: PotentialSurface, well: Well) -> list[np.ndarray]:
    """Find the valleys that lead out of a well, as vectors from its bottom. A line has none."""
    width = len(well.bottom)
    springs = surface.springs
    if not 1 < width <= FEW_COORDINATES or np.isfinite(surface.period).any():
        return []
    quanta = np.sqrt(well.squares) * springs.beta * springs.hbar
    axes = spreads_of(surface, well)
    starts = np.random.default_rng(0).standard_normal((_STARTS * width, width))
    starts[: 2 * width] = np.concatenate([np.eye(width), -np.eye(width)])
    found: list[np.ndarray] = []
    for radius in _RADII:
        sphere = _on_sphere(surface, well.bottom, radius * axes)
        points, energies, _ = descend(sphere, starts, np.ones(width), np.full(len(starts), 0.3))
        order = np.argsort(energies)
        for point in points[order][energies[order] - well.energy < _HIGHEST + quanta.sum() / 2]:
            unit = point / np.linalg.norm(point)
            if all(unit @ other < _SAME for other in found):
                found.append(unit)
    return [axes @ unit for unit in found[:_MOST_VALLEYS]]


def _on_sphere(surface: PotentialSurface, centre: np.ndarray, axes: np.ndarray) -> PotentialSurface:
    """Takes any vector for the point of the sphere that lies in its direction."""

    def evaluate(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors = vectors.reshape(len(vectors), -1)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        units = vectors / lengths
        beta = surface.springs.beta
        energies, gradients = surface(centre + units @ axes.T)
        gradients = gradients @ axes
        gradients -= units * np.sum(units * gradients, axis=1, keepdims=True)
        return energies / beta, gradients / lengths / beta

    return replace(surface, evaluate=evaluate, low=np.array([-np.inf]), high=np.array([np.inf]))
