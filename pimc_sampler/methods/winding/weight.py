"""How much weight the paths that wind around a period have."""

import numpy as np
import pymc as pm

from pimc_sampler.methods.wells.descent import descend
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.surface import PotentialSurface
from pimc_sampler.ring.surveys import Surveyor
from pimc_sampler.springs import Springs
from pimc_sampler.thresholds import LEAST_WINDING

NEGLIGIBLE = 1e-8
_POINTS = 128
_MOST_TRIED = 12
# With more coordinates, the others are held where they start.
_MOST_RELAXED = 36


def free_weights(springs: Springs, period: np.ndarray) -> np.ndarray:
    """Give each coordinate's weight of winding once either way, were there no potential."""
    return 2 * np.exp(-((period / springs.wavelength.ravel()) ** 2) / 2)


def share_at_the_start(ring: Ring) -> float:
    """Give the share of the paths that would wind, in the potential as it now is."""
    free = float(np.max(free_weights(ring.springs, ring.path.periods)))
    if ring.springs.n_beads == 1 or free < LEAST_WINDING:  # one bead is classical
        return 0.0
    share = Surveyor(ring, pm.modelcontext(None), []).ask(winding_share, ring.first_bead)
    return min(free, 0.5) if share is None else max(share, NEGLIGIBLE)


def winding_share(surface: PotentialSurface, start: np.ndarray) -> float:
    """Give the largest share of paths that wind an odd number of times around one coordinate."""
    # Each is treated as a ring of its own, in the lowest energy that the others allow it.
    weights = free_weights(surface.springs, surface.period)
    shares = [0.0]
    for c in np.argsort(-weights)[: min(_MOST_TRIED, np.sum(weights > NEGLIGIBLE))]:
        points = np.tile(start, (_POINTS, 1))
        points[:, c] = ((np.arange(_POINTS) + 0.5) / _POINTS - 0.5) * surface.period[c]
        profile = surface(points)[0]
        if 1 < len(start) <= _MOST_RELAXED:
            free = np.arange(len(start)) != c
            relaxed = descend(surface, points, surface.wavelength, np.full(_POINTS, 0.1), free)
            profile = relaxed.energies if relaxed.settled.all() else profile
        if np.isfinite(profile.min()):
            spread = surface.wavelength[c] / surface.period[c]
            shares.append(_odd_share(profile - profile.min(), spread, surface.springs.n_beads))
    return max(shares)


def _odd_share(profile: np.ndarray, spread: float, n_beads: int) -> float:
    """Give the share of odd windings from transfer matrices. `spread` is in periods."""
    # No more links than the grid resolves.
    n_beads = max(1, min(n_beads, int((spread * _POINTS / 1.2) ** 2)))
    link = spread / np.sqrt(n_beads)
    if link > 3:
        return 0.5
    images = np.arange(-int(9 * link) - 1, int(9 * link) + 2)[:, None]
    steps = np.arange(1 - _POINTS, _POINTS) / _POINTS
    weights = np.exp(-((steps + images) ** 2) / (2 * link**2))
    index = np.subtract.outer(*[np.arange(_POINTS)] * 2) + _POINTS - 1
    half = np.exp(-profile / (2 * n_beads))
    plain, twisted = (
        np.linalg.eigvalsh(half[:, None] * np.sum(sign**images * weights, axis=0)[index] * half)
        for sign in (1.0, -1.0)
    )
    ratio = np.sum((twisted / plain[-1]) ** n_beads) / np.sum((plain / plain[-1]) ** n_beads)
    return float(max(1 - ratio, 0.0) / 2)
