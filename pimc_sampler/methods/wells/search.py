"""The search for wells. It draws on a fixed seed, so all chains with one start find the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.wells.barriers import Barrier, find_barriers
from pimc_sampler.methods.wells.descent import Minima, descend
from pimc_sampler.methods.wells.starts import descend_near, scattered
from pimc_sampler.methods.wells.valleys import find_valleys
from pimc_sampler.methods.wells.well import Kind, Well, examine, spreads_of
from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.ring.surface import PotentialSurface

MOST_WELLS = 64
# Among many coordinates, each well is a large matrix.
_MOST_WELLS_OF_MANY = 10
_ROUNDS = 3
# In wavelengths.
_NUDGE = 1e-3
_MOST_CENTRES = 6
# A round scans so many points along lines, out to so many widths of the well at their centre.
_SCANNED = 12_000
_FARTHEST = 1e4
# It then descends from so many dips along the lines, and as many other points.
_STARTS = 40
# Among many coordinates: the scattered starts of a round, and the points on each line.
_SCATTERED = 64
_FEWEST_SCATTERED = 16
_RADII = (12, 60)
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
    # Where the wells are too many to list: the single barriers between them.
    barriers: Sequence[Barrier] = ()


def find_wells(surface: PotentialSurface, start: np.ndarray) -> Survey:
    rng = np.random.default_rng(0)
    width = len(start)
    is_many = width > FEW_COORDINATES
    if is_many and surface.is_free(start + _NUDGE * surface.wavelength * np.cos(np.arange(width))):
        return Survey([], False, False, False)
    unit = np.minimum(surface.wavelength, surface.period)
    # Nudged, since the start may be the top of a barrier.
    nudged = start + _NUDGE * unit * rng.standard_normal((1, width))
    (bottom,), (energy,), (settled,) = descend(surface, nudged, unit, np.array([1e-2]))
    if energy == np.inf:
        return Survey([], False, False, False)
    if not settled or (home := examine(surface, bottom, energy)).kind is Kind.HOLE:
        return Survey([], False, True, False)

    if is_many and (home.kind is not Kind.WELL or _is_a_cluster(surface, home)):
        return Survey([], False, False, False)
    most = _MOST_WELLS_OF_MANY if is_many else MOST_WELLS
    found = [home]
    centres = [home]
    extra = np.array([start, np.zeros(width)])
    for _ in range(_ROUNDS):
        starts = np.concatenate([extra, *(_starts(surface, x, len(centres), rng) for x in centres)])
        new = _distinct(surface, descend_near(surface, home, starts), found, 2 * most)
        found += new
        centres = [x for x in new if x.kind is Kind.WELL][:_MOST_CENTRES]
        extra = extra[:0]
        if not centres or (is_many and len(found) > most):
            break

    wells = sorted((x for x in found if x.kind is Kind.WELL), key=lambda well: well.energy)
    if home.kind is Kind.VALLEY:
        others = [x.energy - energy for x in found if x.kind in (Kind.WELL, Kind.VALLEY)]
        return Survey([], False, False, any(abs(x) > 1e-3 and x < _RIVAL for x in others))
    too_many = len(wells) > most and (is_many or wells[most].energy < wells[0].energy + 20)
    valleys = find_valleys(surface, wells[0]) if wells else []
    if not too_many:
        return Survey(wells[:most], True, False, False, valleys)
    barriers = find_barriers(surface, wells, rng)
    return Survey(wells[: 1 if is_many else most], True, False, False, valleys, barriers)


def _is_a_cluster(surface: PotentialSurface, home: Well) -> bool:
    """Tell whether it has like particles that act on each other, whose minima are its isomers."""
    shape = surface.springs.bead_shape
    spreads = spreads_of(surface, home)
    point = home.bottom + spreads @ np.cos(np.arange(len(spreads)))
    swapped = point.reshape(shape[0], -1)[[1, 0, *range(2, shape[0])]] if shape[0] > 1 else point
    here, there = surface(np.stack([point, swapped.ravel()]))[0]
    size = len(point) // shape[0]
    shared = spreads[:size] @ spreads[size:].T / np.outer(home.widths[:size], home.widths[size:])
    bottoms = home.bottom.reshape(shape[0], -1)
    are_apart = np.any(abs(bottoms - bottoms[0]).ravel() > home.widths)
    return bool(abs(there - here) < 1e-6 and are_apart and abs(shared).max() > 1e-3)


def _starts(
    surface: PotentialSurface, centre: Well, n_centres: int, rng: np.random.Generator
) -> np.ndarray:
    width = len(centre.bottom)
    if width > FEW_COORDINATES:
        return _starts_among_many(surface, centre, n_centres, rng)
    if width == 1:
        directions = np.array([[-1.0], [1.0]]) * centre.widths
    else:  # half of them stretched like the well, and the axes among them
        directions = rng.standard_normal((24 * width // n_centres + 2 * width, width))
        directions[: 2 * width] = np.concatenate([np.eye(width), -np.eye(width)])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions[::2] *= centre.widths
        directions[1::2] *= np.exp(np.log(centre.widths).mean())
    radii = np.geomspace(0.5, _FARTHEST, min(_SCANNED // n_centres // len(directions), 2000))
    points, rise, dips = _along_lines(surface, centre, directions, radii)
    count = max(_STARTS * width // n_centres, 20)
    chosen = []
    for pool, share in ((dips, 1.0), (rise < _WITHIN_REACH, 1.0), (np.isfinite(rise), 0.3)):
        (places,) = np.nonzero((pool & (radii > 2)).ravel())
        chosen.append(rng.permutation(places)[: int(share * count)])
    # The lowest dips, which chance might pass over.
    lowest = np.argsort(np.where(dips, rise, np.inf), axis=None)
    chosen.append(lowest[: min(dips.sum(), count // 2)])
    return points.reshape(-1, width)[np.unique(np.concatenate(chosen))]


def _along_lines(
    surface: PotentialSurface, centre: Well, directions: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the points on lines from a well, their rises above it, and which of them are dips."""
    points = centre.bottom + directions[:, None] * radii[:, None]
    points = np.clip(surface.nearest(points), surface.low, surface.high)
    rise = surface(points)[0] - centre.energy
    dips = np.zeros(rise.shape, dtype=bool)
    dips[:, 1:-1] = (rise[:, 1:-1] < rise[:, :-2]) & (rise[:, 1:-1] <= rise[:, 2:])
    return points, rise, dips


def _starts_among_many(
    surface: PotentialSurface, centre: Well, n_centres: int, rng: np.random.Generator
) -> np.ndarray:
    """Scatter starts far and wide, and add the dips along the well's axes and the coordinates."""
    starts = [scattered(surface, centre, max(_SCATTERED // n_centres, _FEWEST_SCATTERED), rng)]
    count = np.clip(_SCANNED // n_centres // (4 * len(centre.bottom)), *_RADII)
    radii = np.geomspace(2.0, _FARTHEST**0.75, count)
    for axes in (spreads_of(surface, centre).T, np.diag(centre.widths)):
        for sign in (1, -1):
            points, rise, dips = _along_lines(surface, centre, sign * axes, radii)
            starts.append(points[dips][np.argsort(rise[dips])[: _FEWEST_SCATTERED // 2]])
    return np.concatenate(starts)


def _distinct(
    surface: PotentialSurface, minima: Minima, known: list[Well], most: int
) -> list[Well]:
    """Pick the minima that a barrier parts from all that are lower or known, lowest first."""
    usable = minima.settled & np.isfinite(minima.energies)
    order = np.argsort(minima.energies[usable])
    points = surface.nearest(minima.points[usable][order])
    energies = minima.energies[usable][order]
    new: list[Well] = []
    pending = list(known)
    while len(points) and len(known) + len(new) <= most:
        if not pending:
            new.append(examine(surface, points[0], energies[0]))
            pending = new[-1:]
            points = points[1:]
            energies = energies[1:]
            continue
        well = pending.pop()
        gaps = surface.nearest(well.bottom - points)
        parted = abs(gaps / well.widths).max(axis=1) > _NUDGE
        line = points[parted] + _ALONG_LINE[:, None, None] * gaps[parted]
        parted[parted] = surface(line)[0].max(axis=0) > energies[parted] + _LEAST_BARRIER
        alike = sum(abs(x.energy - well.energy) < 1e-3 for x in known + new)
        if well.kind is not Kind.WELL or (well.is_degenerate and alike >= _MOST_ALIKE):
            parted &= abs(energies - well.energy) > 1e-3
        points = points[parted]
        energies = energies[parted]
    return new
