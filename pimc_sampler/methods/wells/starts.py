"""Starts around a known well, and the descent from them."""

import numpy as np

from pimc_sampler.methods.wells.descent import Minima, descend
from pimc_sampler.methods.wells.well import Well, spreads_of
from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.ring.surface import PotentialSurface

# Each coordinate of a scattered start lies about so many widths out. A quartic barrier of 10⁴ kT
# lies at 300.
_REACHES = (3.0, 600.0)


def scattered(
    surface: PotentialSurface, centre: Well, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Scatter points so far that any direction may have crossed its barrier, whatever the axes."""
    noise = rng.standard_normal((count, len(centre.bottom)))
    # Half of them are stretched like the well.
    noise[::2] = noise[::2] @ spreads_of(surface, centre).T
    noise[1::2] *= centre.widths
    return surface.nearest(centre.bottom + noise * np.geomspace(*_REACHES, count)[:, None])


def descend_near(surface: PotentialSurface, home: Well, starts: np.ndarray) -> Minima:
    """Descend from each start, with the shape of the well `home` as a guide."""
    offsets = surface.nearest(starts - home.bottom) / home.widths
    guess = None
    if len(home.bottom) > FEW_COORDINATES:
        axes = surface.wavelength[:, None] * home.axes / home.widths[:, None]
        guess = axes / home.squares @ axes.T
    radius = 0.3 + 0.05 * np.linalg.norm(offsets, axis=1)
    return descend(surface, starts, home.widths, radius, guess=guess)
