"""The single barriers of a potential whose wells are too many to list.

Twenty double wells make a million minima, but have only twenty barriers. The way to any minimum is
cut in two until it crosses one barrier alone.
"""

from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.wells.starts import descend_near, scattered
from pimc_sampler.methods.wells.well import Well
from pimc_sampler.ring.surface import PotentialSurface

# In kT: the dynamics crosses a lower barrier every few dozen draws, and a well that lies higher
# than this has no weight.
_HIDING = 4.0
_OUT_OF_REACH = 15.0
_MOST_ROUNDS = 40
_STARTS = 48
_MOST_CUTS = 12
# A way is cut at points that lie so far off its middle in each coordinate, in its own lengths.
_STRAYS = np.geomspace(0.02, 0.4, 6)
_ALONG = np.linspace(0, 1, 17)


class Barrier(NamedTuple):
    """A barrier leads from the bottom of one well across a `gap`, to another `rise` kT higher."""

    bottom: np.ndarray
    gap: np.ndarray
    rise: float


def find_barriers(
    surface: PotentialSurface, wells: list[Well], rng: np.random.Generator
) -> list[Barrier]:
    """Find those that the dynamics seldom crosses, around the first of the `wells`."""
    home = wells[0]
    ends = np.array([well.bottom for well in wells[1:]])
    found: list[Barrier] = []
    for _ in range(_MOST_ROUNDS):
        count = len(found)
        for barrier in _cut(surface, home, ends, rng):
            if not any(_are_alike(surface, barrier, x) for x in found):
                found.append(barrier)
        if len(found) == count:
            break
        # The next starts cross none of those that are known.
        offsets = surface.nearest(scattered(surface, home, _STARTS, rng) - home.bottom)
        known = np.array([x.gap for x in found])
        offsets -= offsets @ np.linalg.pinv(known, 1e-2) @ known
        minima = descend_near(surface, home, home.bottom + offsets)
        ends = minima.points[minima.settled & np.isfinite(minima.energies)]
    return [x for x in found if x.rise < _OUT_OF_REACH]


def _heights(surface: PotentialSurface, firsts: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Give the barrier on each straight way, above the higher of its ends."""
    energies = surface(firsts + _ALONG[:, None, None] * gaps)[0]
    return energies.max(axis=0) - energies[[0, -1]].max(axis=0)


def _cut(
    surface: PotentialSurface, home: Well, ends: np.ndarray, rng: np.random.Generator
) -> list[Barrier]:
    """Shorten the way from `home` to each of the `ends`, until no well lies between its own."""
    gaps = surface.nearest(ends - home.bottom)
    firsts = np.broadcast_to(home.bottom, gaps.shape)
    barriers = []
    for _ in range(_MOST_CUTS):
        is_hidden = _heights(surface, firsts, gaps) > _HIDING
        firsts = firsts[is_hidden]
        gaps = gaps[is_hidden]
        if not len(gaps):
            break
        steps, is_single = _first_steps(surface, home, firsts, gaps, rng)
        rises = surface(firsts + gaps)[0] - surface(firsts)[0]
        barriers += [Barrier(firsts[i], gaps[i], rises[i]) for i in np.flatnonzero(is_single)]
        firsts, gaps, steps = (x[~is_single] for x in (firsts, gaps, steps))
        is_easy = (_heights(surface, firsts, steps) <= _HIDING)[:, None]
        firsts = firsts + steps * is_easy
        gaps = np.where(is_easy, gaps - steps, steps)
    return barriers


def _first_steps(
    surface: PotentialSurface,
    home: Well,
    firsts: np.ndarray,
    gaps: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the step to the nearest well on each way, and tell which ways have none."""
    lengths = np.linalg.norm(gaps / surface.wavelength, axis=1)
    strays = rng.standard_normal((len(_STRAYS), *gaps.shape)) * _STRAYS[:, None, None]
    starts = firsts + gaps / 2 + strays * lengths[:, None] * surface.wavelength
    minima = descend_near(surface, home, starts.reshape(-1, gaps.shape[1]))
    steps = surface.nearest(minima.points.reshape(starts.shape) - firsts)
    near, far = (np.linalg.norm(x / surface.wavelength, axis=2) for x in (steps, gaps - steps))
    is_between = (np.maximum(near, far) < 0.99 * lengths) & (np.minimum(near, far) > 0.05 * lengths)
    is_between &= (minima.settled & np.isfinite(minima.energies)).reshape(near.shape)
    nearest = np.argmin(np.where(is_between, near, np.inf), axis=0)
    return steps[nearest, np.arange(len(gaps))], ~is_between.any(axis=0)


def _are_alike(surface: PotentialSurface, one: Barrier, other: Barrier) -> bool:
    """Tell whether two barriers have about the same mirror between their wells."""
    first, second = (x.gap / surface.wavelength for x in (one, other))
    shift = surface.nearest(one.bottom + one.gap / 2 - other.bottom - other.gap / 2)
    is_parallel = (first @ second) ** 2 > 0.9 * (first @ first) * (second @ second)
    return bool(is_parallel and abs(shift / surface.wavelength @ first) < 0.2 * first @ first)
