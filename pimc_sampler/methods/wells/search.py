"""The search for wells. It draws on a fixed seed, so all chains with one start find the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.wells.descent import Minima, descend
from pimc_sampler.methods.wells.valleys import find_valleys
from pimc_sampler.methods.wells.well import Kind, Well, examine
from pimc_sampler.ring.surface import PotentialSurface

MOST_WELLS = 64
_ROUNDS = 3
_MOST_CENTRES = 6
# A round scans so many points along lines, out to so many widths of the well at their centre.
_SCANNED = 12_000
_FARTHEST = 1e4
# It then descends from so many dips along the lines, and as many other points.
_STARTS = 40
# In kT: points below this make the better starts, and a rise of less than that parts no two wells.
_WITHIN_REACH = 300.0
_LEAST_BARRIER = 0.5
_ALONG_LINE = np.concatenate([np.geomspace(1e-4, 0.05, 8), np.linspace(0.1, 0.95, 12)])
# Another valley matters unless it lies this many kT higher.
_RIVAL = 4.0
# A curved valley has endless minima of one energy. So many stand for it.
_MOST_ALIKE = 8


class Survey(NamedTuple):
    wells: list[Well]
    # Whether the search speaks for the whole potential, whether the start rolls into a hole, and
    # whether something was found that matters, but that jumps cannot serve.
    complete: bool
    no_floor: bool
    out_of_reach: bool
    # Those of the lowest well.
    valleys: Sequence[np.ndarray] = ()


def find_wells(surface: PotentialSurface, start: np.ndarray) -> Survey:
    rng = np.random.default_rng(0)
    width = len(start)
    unit = np.minimum(surface.wavelength, surface.period)
    # Nudged, since the start may be the top of a barrier.
    nudged = start + 1e-3 * unit * rng.standard_normal((1, width))
    (bottom,), (energy,), (settled,) = descend(surface, nudged, unit, np.array([1e-2]))
    if energy == np.inf:
        return Survey([], False, False, False)
    if not settled or (home := examine(surface, bottom, energy)).kind is Kind.HOLE:
        return Survey([], False, True, False)

    found = [home]
    centres = [home]
    extra = np.array([start, np.zeros(width)])
    for _ in range(_ROUNDS):
        starts = np.concatenate([extra, *(_starts(surface, x, len(centres), rng) for x in centres)])
        radius = 0.3 + 0.05 * np.linalg.norm(surface.nearest(starts - bottom) / home.widths, axis=1)
        minima = descend(surface, starts, home.widths, radius)
        new = _distinct(surface, minima, found)
        found += new
        centres = [x for x in new if x.kind is Kind.WELL][:_MOST_CENTRES]
        extra = extra[:0]
        if not centres:
            break

    wells = sorted((x for x in found if x.kind is Kind.WELL), key=lambda well: well.energy)
    if home.kind is Kind.VALLEY:
        others = [x.energy - energy for x in found if x.kind in (Kind.WELL, Kind.VALLEY)]
        return Survey([], False, False, any(abs(x) > 1e-3 and x < _RIVAL for x in others))
    too_many = len(wells) > MOST_WELLS and wells[MOST_WELLS].energy < wells[0].energy + 20
    valleys = find_valleys(surface, wells[0]) if wells else []
    return Survey(wells[:MOST_WELLS], not too_many, False, too_many, valleys)


def _starts(
    surface: PotentialSurface, centre: Well, n_centres: int, rng: np.random.Generator
) -> np.ndarray:
    width = len(centre.bottom)
    if width == 1:
        directions = np.array([[-1.0], [1.0]]) * centre.widths
    else:  # half of them stretched like the well, and the axes among them
        directions = rng.standard_normal((24 * width // n_centres + 2 * width, width))
        directions[: 2 * width] = np.concatenate([np.eye(width), -np.eye(width)])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions[::2] *= centre.widths
        directions[1::2] *= np.exp(np.log(centre.widths).mean())
    radii = np.geomspace(0.5, _FARTHEST, min(_SCANNED // n_centres // len(directions), 2000))
    points = centre.bottom + directions[:, None] * radii[:, None]
    points = np.clip(surface.nearest(points), surface.low, surface.high)
    rise = surface(points)[0] - centre.energy

    dips = np.zeros(rise.shape, dtype=bool)
    dips[:, 1:-1] = (rise[:, 1:-1] < rise[:, :-2]) & (rise[:, 1:-1] <= rise[:, 2:])
    count = max(_STARTS * width // n_centres, 20)
    chosen = []
    for pool, share in ((dips, 1.0), (rise < _WITHIN_REACH, 1.0), (np.isfinite(rise), 0.3)):
        (places,) = np.nonzero((pool & (radii > 2)).ravel())
        chosen.append(rng.permutation(places)[: int(share * count)])
    # The lowest dips, which chance might pass over.
    lowest = np.argsort(np.where(dips, rise, np.inf), axis=None)
    chosen.append(lowest[: min(dips.sum(), count // 2)])
    return points.reshape(-1, width)[np.unique(np.concatenate(chosen))]


def _distinct(surface: PotentialSurface, minima: Minima, known: list[Well]) -> list[Well]:
    """Pick the minima that a barrier parts from all that are lower or known, lowest first."""
    usable = minima.settled & np.isfinite(minima.energies)
    order = np.argsort(minima.energies[usable])
    points = surface.nearest(minima.points[usable][order])
    energies = minima.energies[usable][order]
    new: list[Well] = []
    pending = list(known)
    while len(points) and len(known) + len(new) <= 2 * MOST_WELLS:
        if not pending:
            new.append(examine(surface, points[0], energies[0]))
            pending = new[-1:]
            points = points[1:]
            energies = energies[1:]
            continue
        well = pending.pop()
        line = points + _ALONG_LINE[:, None, None] * surface.nearest(well.bottom - points)
        parted = surface(line)[0].max(axis=0) > energies + _LEAST_BARRIER
        alike = sum(abs(x.energy - well.energy) < 1e-3 for x in known + new)
        if well.kind is not Kind.WELL or (well.is_degenerate and alike >= _MOST_ALIKE):
            parted &= abs(energies - well.energy) > 1e-3
        points = points[parted]
        energies = energies[parted]
    return new
