"""Wells that the symmetry does not reach, whose doublets may mix with the lowest."""

from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.tunnelling.basins import Basin, ScaledSurface
from pimc_sampler.methods.tunnelling.instantons import path_action, paths_between
from pimc_sampler.studies.splittings.symmetry import Symmetry

# In kT. A well that lies higher adds nothing, however wide its own splitting is.
_HIGHEST = 30.0
_MOST_WELLS = 8
# A ring never gets to a well that lies beyond a kink with more action.
_NEVER = 12.0


class OtherDoublets(NamedTuple):
    """The share by which they may change the splitting, and the most harmful one's height in kT."""

    share: float = 0.0
    height: float = np.inf


def other_doublets(
    pes: ScaledSurface, symmetry: Symmetry, home: Basin, basins: list[Basin], action: float
) -> OtherDoublets:
    """Estimate them from instantons. The `action` is that of the kink from `home` to its image."""
    seen = [home]
    found = []
    for basin in sorted(basins, key=lambda x: x.free_action(pes.n_beads)):
        height = pes.n_beads * (basin.free_action(pes.n_beads) - home.free_action(pes.n_beads))
        if height > _HIGHEST or len(seen) > _MOST_WELLS:
            break
        images = [_image(pes, symmetry, basin, x, home) for x in range(symmetry.order)]
        is_known = any(_coincide(pes, x, other) for x in images for other in seen)
        # One that is its own image lies on the way, and the kinks pass through it.
        if is_known or _coincide(pes, images[0], images[1]):
            continue
        seen.append(basin)
        nearest = min(images, key=lambda x: float(np.linalg.norm(x.bottom - home.bottom)))
        to_it = _least_action(pes, home, nearest)
        wider = np.exp(action - _least_action(pes, basin, _image(pes, symmetry, basin, 1, basin)))
        # In kT: a quartic well's matrix element (Garg, Am. J. Phys. 68, 430).
        rate = home.rate_along(nearest.bottom - home.bottom)
        element = pes.n_beads * rate * np.sqrt(6 * min(to_it, 1e3) / np.pi) * np.exp(-to_it)
        mixing = element**2 / (element**2 + height**2 + 1e-300)
        population = np.exp(-height) * (to_it < _NEVER)
        found.append(OtherDoublets((mixing + population) * max(wider, 1.0), height))
    return OtherDoublets(sum(x.share for x in found), max(found, default=OtherDoublets()).height)


def _image(pes: ScaledSurface, symmetry: Symmetry, basin: Basin, times: int, near: Basin) -> Basin:
    bottom = near.bottom + pes.nearest(symmetry(basin.bottom, times) - near.bottom)
    return basin._replace(bottom=bottom, axes=symmetry.turn(basin.axes.T, times).T)


def _coincide(pes: ScaledSurface, one: Basin, other: Basin) -> bool:
    offsets = pes.nearest(one.bottom - other.bottom) @ one.axes / one.spreads(pes.n_beads)
    return bool(np.linalg.norm(offsets) < 0.3)


def _least_action(pes: ScaledSurface, old: Basin, new: Basin) -> float:
    paths = paths_between(pes, old, new)
    return max(min((path_action(pes, old, new, x)[0] for x in paths), default=np.inf), 0.0)
