"""The walk along one line. `sites` explains the terms."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import in_place, summing
from pimc_sampler._jit.signatures import Floats1, Struct
from pimc_sampler.diagnostics.rare_regions.outer import (
    BLOCK,
    CENTROID,
    VALLEY,
    Gauge,
    Site,
    Sites,
    measure,
    share,
)
from pimc_sampler.numerics.vector_math import log, sin_cos
from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.sampler.energies import follow_modes, spring_action
from pimc_sampler.sampler.state import Density, Position

_MOST_POINTS = 40
# These affect what a line costs and how noisy it is, and not its mean. Its points are evenly spaced
# in arcsinh(z / 2), so they lie 1.4 deviations apart in the bulk and double in distance beyond.
_SPACING = 0.7
# A line ends where the density has fallen by e to this power: no run has so many draws.
_FALL = 22.0
# A well that is still harmonic at so many deviations has no weight there. So any weight beyond is
# on a shelf, where the ring is looser.
_LOOSE = 6.0
# In standard deviations. A line that gets this far has left the system.
_REACH = 1e4


class Line(Struct):
    # What is asked: the site's number, a bead or the CENTROID, and the farthest z.
    site: int
    pivot: int
    limit: float
    # Its starting radius, its direction in the site's coordinates, and the radius's gradient.
    start: float
    shift: Annotated[np.ndarray, float, FEW_COORDINATES]
    along: Annotated[np.ndarray, float, FEW_COORDINATES]
    # The points so far: their z, their weights, and the site's share of each.
    count: int
    places: Annotated[np.ndarray, float, _MOST_POINTS]
    log_weights: Annotated[np.ndarray, float, _MOST_POINTS]
    shares: Annotated[np.ndarray, float, _MOST_POINTS]
    gradients: int


class LineModes(NamedTuple):
    """The normal modes' motion along a line. All arrays but the first have an entry per mode."""

    # The modes of the draw that takes the line average.
    origin: Floats1
    # The springs' squared frequencies.
    squares: Floats1
    # How far each mode moves with the line, and by what share it grows on a shelf.
    motion: Floats1
    growth: Floats1


@summing
def _aim(line: Line, site: Site, gauge: Gauge, shape: LineModes) -> None:
    """Set a line's direction, and how each mode moves with it, from the `gauge` at its start."""
    is_valley = site.kind == VALLEY
    line.start = gauge.axes[0, 0] if is_valley else gauge.radii[0]
    for i in range(site.n_coordinates):
        line.shift[i] = 0.0
        line.along[i] = 0.0
        for a in range(1 if is_valley else site.n_axes):
            unit = 1.0 if is_valley else gauge.axes[a, 0] / line.start
            line.shift[i] += site.push[a, i] * unit
            line.along[i] += site.project[a, i] * unit
    # The other beads follow the pivot as they would in an oscillator.
    _, squares, motion, _ = shape
    n_beads = len(motion)
    pivot = line.pivot
    alpha = site.alpha
    at_pivot = 0.0
    turn = 2 * math.pi * pivot / n_beads
    for k in range(n_beads):
        wave = (k + 1) >> 1
        sine, cosine = sin_cos(turn * wave)
        value = cosine if k & 1 or not k else -sine
        value *= 1.0 if not k or 2 * wave == n_beads else 2**0.5
        motion[k] = value / (squares[k] + alpha) if pivot >= 0 or not k else 0.0
        at_pivot += value * motion[k]
    for k in range(n_beads):
        motion[k] *= math.sqrt(n_beads) / at_pivot


@summing
def _loosen(squares: np.ndarray, old: float, new: float, most: float, growth: np.ndarray) -> float:
    """Set how far each mode below `most` grows as α changes, and return the sum of their logs."""
    total = 0.0
    for k in range(len(squares)):
        ratio = (squares[k] + old) / (squares[k] + new) if 0 < squares[k] < most else 1.0
        growth[k] = math.sqrt(ratio) - 1
        total += log(ratio)
    return total / 2


@in_place
def _place(line: Line, site: Site, shape: LineModes, z: float, modes: np.ndarray) -> float:
    """Set the modes for the point `z`. Returns its log Jacobian, or -inf if there is no point."""
    origin, squares, motion, growth = shape
    width = modes.size // len(motion)
    count = site.n_coordinates
    radius = site.middle + site.spread * z
    is_block = site.kind == BLOCK
    log_jacobian = 0.5 * math.log(4 + z * z)
    if site.kind != VALLEY:
        if radius <= 0:
            return -math.inf
        log_jacobian += (site.n_axes - 1) * math.log(radius)
    for i in range(count):
        if abs(radius * line.shift[i]) >= site.period[i] / 2:
            return -math.inf
    old = site.alpha / (1 + (max(line.start - site.middle, 0.0) / site.spread / _LOOSE) ** 4)
    new = site.alpha / (1 + (max(z, 0.0) / _LOOSE) ** 4)
    loosens = line.pivot == CENTROID and old != new
    if loosens:
        volume = _loosen(squares, old, new, 400 * site.alpha, growth)
        log_jacobian += (count if is_block else 1) * volume
    for i in range(count):
        c = site.coordinates[i]
        shift = (radius - line.start) * line.shift[i]
        for k in range(len(motion)):
            at = np.uint64(k * width + c)
            modes[at] = origin[at] + shift * motion[k]
        # A block loosens along all its axes, and any other site along the line alone.
        for j in range(count if loosens else 0):
            source = site.coordinates[j]
            factor = 1.0 * (i == j) if is_block else line.shift[i] * line.along[j]
            for k in range(len(motion) if factor else 0):
                part = origin[np.uint64(k * width + source)]
                modes[np.uint64(k * width + c)] += factor * growth[k] * part
    return log_jacobian


@in_place
def _choose(line: Line, uniform: float) -> tuple[int, float]:
    """Pick one outer point to stand for all, with its weight. Far ones are favoured."""
    weights = line.log_weights
    highest = -math.inf
    total = 0.0
    odds = 0.0
    for k in range(line.count):
        highest = max(highest, weights[k])
    for k in range(line.count):
        weights[k] = math.exp(weights[k] - highest)
        total += weights[k]
        odds += math.sqrt(weights[k] * line.shares[k]) * (1 + line.places[k] ** 2)
    left = uniform * odds
    for k in range(line.count):
        own = math.sqrt(weights[k] * line.shares[k]) * (1 + line.places[k] ** 2)
        left -= own
        if left < 0:
            return k, weights[k] * line.shares[k] / total * odds / own
    return -1, 0.0


@in_place
def _stop_at_the_barrier(line: Line, first_outward: int) -> None:
    lowest = first_outward
    for k in range(first_outward, line.count):
        lowest = k if line.log_weights[k] < line.log_weights[lowest] else lowest
    line.count = min(lowest + 1, line.count)


@in_place
def follow(
    line: Line, sites: Sites, shape: LineModes, probe: Position, density: Density, uniform: float
) -> float:
    """Walk both ways from where the probe stands, and leave it on one outer point.

    Returns that point's weight, which is 0 if there is none. A line that leaves the system counts
    only up to the top of its barrier.
    """
    gauge = sites.gauge[0]
    is_centroid = line.pivot == CENTROID
    site = sites.table[line.site, 0 if is_centroid else 1]
    width = probe.beads.size // sites.n_beads
    point = probe.modes if is_centroid else probe.beads[line.pivot * width :]
    scale = sites.n_beads**-0.5 if is_centroid else 1.0
    measure(site, point, np.int64(1), np.int64(1), scale, gauge)
    _aim(line, site, gauge, shape)
    line.count = 0
    line.gradients = 0
    farthest = min(_REACH, line.limit)
    first = math.asinh((line.start - site.middle) / site.spread / 2)
    if not abs(2 * math.sinh(first)) < farthest:
        return 0.0

    highest = -math.inf
    first_outward = 0
    z = 0.0
    for way in (0, -1, 1):  # the start, then inwards, and then outwards
        first_outward = line.count
        index = way
        while True:
            z = 2 * math.sinh(first + _SPACING * index)
            if not (abs(z) < farthest and line.count < _MOST_POINTS):
                break
            log_weight = _place(line, site, shape, z, probe.modes)
            if log_weight == -math.inf or (way and not _arrives(line, probe, density)):
                break
            log_weight += probe.rest_logp[0] - spring_action(probe.modes, density.stiffness)
            if not math.isfinite(log_weight):
                break
            highest = max(highest, log_weight)
            line.places[line.count] = z
            line.log_weights[line.count] = log_weight
            line.shares[line.count] = share(sites, probe.modes, probe.beads, line.site, line.pivot)
            line.count += 1
            if not (way and log_weight > highest - _FALL):
                break
            index += way
    if z >= _REACH:
        _stop_at_the_barrier(line, first_outward)

    chosen, weight = _choose(line, uniform)
    if chosen < 0:
        return 0.0
    _place(line, site, shape, line.places[chosen], probe.modes)
    return weight if _arrives(line, probe, density) else 0.0


@in_place
def _arrives(line: Line, probe: Position, density: Density) -> bool:
    """Whether the model runs at the probe's new modes."""
    line.gradients += 1
    return follow_modes(probe, density, np.bool_(True))
