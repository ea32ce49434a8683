"""Which draws are outer ones, and which site answers for them. `sites` explains the terms."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import in_place
from pimc_sampler._jit.signatures import Struct
from pimc_sampler.numerics.vector_math import nearest_whole
from pimc_sampler.ring.plan import FEW_COORDINATES

MOST_PIVOTS = 64
BLOCK, BOND, VALLEY = range(3)
# In place of a bead's number, and of a site's.
CENTROID = -1
ALL_SITES = -1
# A valley holds what lies within so many deviations of its axis.
_TUBE = 3.5


class Site(Struct):
    kind: int
    n_axes: int
    n_coordinates: int
    # The squared frequency of the oscillator that it resembles.
    alpha: float
    # The radius has this median and standard deviation, and is outer beyond so many of those.
    middle: float
    spread: float
    threshold: float
    coordinates: Annotated[np.ndarray, int, FEW_COORDINATES]
    centre: Annotated[np.ndarray, float, FEW_COORDINATES]
    period: Annotated[np.ndarray, float, FEW_COORDINATES]
    # From its coordinates to its axes, and the way back. Each has a row for each axis.
    project: Annotated[np.ndarray, float, (FEW_COORDINATES, FEW_COORDINATES)]
    push: Annotated[np.ndarray, float, (FEW_COORDINATES, FEW_COORDINATES)]


class Gauge(Struct):
    """The axes, radii and excesses that `measure` finds at each of its points."""

    axes: Annotated[np.ndarray, float, (FEW_COORDINATES, MOST_PIVOTS)]
    radii: Annotated[np.ndarray, float, MOST_PIVOTS]
    excesses: Annotated[np.ndarray, float, MOST_PIVOTS]


class Sites(NamedTuple):
    # Each site as the centroid sees it, and as the beads do.
    table: Annotated[np.ndarray, Site, 2]
    gauge: Annotated[np.ndarray, Gauge, 1]
    n_beads: int
    # Every so many beads are pivots, at which a ring may be outer.
    stride: int


@in_place
def measure(site: Site, ring: np.ndarray, gap: int, count: int, scale: float, gauge: Gauge) -> None:
    """Measure a site's radius, times `scale`, at `count` points `gap` apart in `ring`."""
    radii = gauge.radii
    for a in range(site.n_axes):
        for b in range(count):
            gauge.axes[a, b] = 0.0
    for i in range(site.n_coordinates):
        first = site.coordinates[i]
        centre = site.centre[i]
        turn = 1 / site.period[i]
        period = site.period[i] if site.period[i] < math.inf else 0.0
        for b in range(count):
            offset = scale * ring[np.uint64(first + b * gap)] - centre
            radii[b] = offset - period * nearest_whole(offset * turn)
        for a in range(site.n_axes):
            y = gauge.axes[a]
            factor = site.project[a, i]
            for b in range(count):
                y[b] += factor * radii[b]
    for a in range(site.n_axes):
        y = gauge.axes[a]
        for b in range(count):
            radii[b] = y[b] * y[b] + (radii[b] if a else 0.0)
    y = gauge.axes[0]
    is_valley = site.kind == VALLEY
    middle = site.middle
    per_spread = 1 / site.spread
    threshold = site.threshold
    for b in range(count):
        along = y[b] if radii[b] - y[b] * y[b] < _TUBE**2 else 0.0
        radii[b] = along if is_valley else math.sqrt(radii[b])
        z = (radii[b] - middle) * per_spread
        gauge.excesses[b] = (z if is_valley else abs(z)) - threshold


@in_place
def share(sites: Sites, modes: np.ndarray, beads: np.ndarray, own: int, pivot: int) -> float:
    """Give the part of the ring that the site `own` answers for, at a bead or the CENTROID."""
    # The parts sum to 1 for an outer ring, and ALL_SITES gives that sum.
    table, _, n_beads, stride = sites
    gauge = sites.gauge[0]
    owner = -1
    largest = 0.0
    for s in range(len(table)):
        measure(table[s, 0], modes, np.int64(0), np.int64(1), n_beads**-0.5, gauge)
        if gauge.excesses[0] > largest:
            owner = s
            largest = math.inf if table[s, 0].kind == VALLEY else gauge.excesses[0]
    if owner >= 0:
        return 1.0 if own == ALL_SITES or (own == owner and pivot == CENTROID) else 0.0
    mine = 0.0
    total = 0.0
    count = -(-n_beads // stride)
    for s in range(len(table)):
        if table[s, 1].threshold < math.inf:
            measure(table[s, 1], beads, stride * (beads.size // n_beads), count, 1.0, gauge)
            for b in range(count):
                if gauge.excesses[b] > 0:
                    total += gauge.excesses[b]
                    if own == ALL_SITES or (s == own and b * stride == pivot):
                        mine += gauge.excesses[b]
    return mine / total if total > 0 else 0.0
