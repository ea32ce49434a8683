"""Which draws are outer ones, and the walk along a ray. `sites` explains the terms."""

import math

import numpy as np

from pimc_sampler._jit.decorators import in_place, summing
from pimc_sampler.numerics.vector_math import log, nearest_whole, sin_cos
from pimc_sampler.sampler import workspace as ws
from pimc_sampler.sampler.transforms import to_beads

MOST = 6
BLOCK, BOND, VALLEY = range(3)
# Columns of a site's row. There is one row for the centroid, and one for the beads.
KIND, N_AXES, N_COORDINATES, ALPHA, MIDDLE, SPREAD, THRESHOLD = range(7)
COORDINATES = 7
CENTRE = 7 + MOST
PERIOD = 7 + 2 * MOST
PROJECT = 7 + 3 * MOST
PUSH = 7 + 3 * MOST + MOST**2
N_COLUMNS = 7 + 3 * MOST + 2 * MOST**2
# Rows of `work`, with an entry for each coordinate, each point of a ray, or each pivot.
SHIFT, ALONG, PLACES, LOG_WEIGHTS, SHARES, RADII, EXCESSES, AXES = range(8)
N_WORK = AXES + MOST
MOST_POINTS = 40
MOST_PIVOTS = 64
# Rows of the chain's tables that are free between its trajectories.
_START, _SHAPE, _GROWTH = range(ws.N_STATE, ws.N_STATE + 3)

# These affect what a ray costs and how noisy it is, and not its mean. Its points are evenly spaced
# in arcsinh(z / 2), so they lie 1.4 deviations apart in the bulk and double in distance beyond.
_SPACING = 0.7
# A ray ends where the density has fallen by e to this power: no run has so many draws.
_FALL = 22.0
# A valley holds what lies within so many deviations of its axis.
_TUBE = 3.5
# A well that is still harmonic at so many deviations has no weight there. So any weight beyond is
# on a shelf, where the ring is looser.
_LOOSE = 6.0


@in_place
def _measure(
    site: np.ndarray,
    x: np.ndarray,
    first: int,
    gap: int,
    count: int,
    scale: float,
    work: np.ndarray,
) -> None:
    """The site's axes, radius and excess over its threshold, at so many points `gap` apart in x."""
    n_axes = int(site[N_AXES])
    radii = work[RADII]
    excesses = work[EXCESSES]
    for a in range(n_axes):
        for b in range(count):
            work[AXES + a, b] = 0.0
    for i in range(int(site[N_COORDINATES])):
        at = first + int(site[COORDINATES + i])
        centre = site[CENTRE + i]
        period = site[PERIOD + i]
        turn = 1 / period
        period = period if period < math.inf else 0.0
        for b in range(count):
            offset = scale * x[np.uint64(at + b * gap)] - centre
            radii[b] = offset - period * nearest_whole(offset * turn)
        for a in range(n_axes):
            y = work[AXES + a]
            factor = site[PROJECT + a * MOST + i]
            for b in range(count):
                y[b] += factor * radii[b]
    for a in range(n_axes):
        y = work[AXES + a]
        for b in range(count):
            radii[b] = y[b] * y[b] + (radii[b] if a else 0.0)
    y = work[AXES]
    is_valley = site[KIND] == VALLEY
    middle = site[MIDDLE]
    scale = 1 / site[SPREAD]
    threshold = site[THRESHOLD]
    for b in range(count):
        along = y[b] if radii[b] - y[b] * y[b] < _TUBE**2 else 0.0
        radii[b] = along if is_valley else math.sqrt(radii[b])
        z = (radii[b] - middle) * scale
        excesses[b] = (z if is_valley else abs(z)) - threshold


@in_place
def share(
    rows: np.ndarray,
    setup: np.ndarray,
    sites: np.ndarray,
    work: np.ndarray,
    stride: int,
    own: int,
    pivot: int,
) -> float:
    """The part of the ring that the site `own` answers for at the bead `pivot`, or at -1 for the
    centroid. The parts sum to 1 for an outer ring, and `own` = -1 gives that sum.
    """
    n_beads = setup[ws.N_BEADS]
    excesses = work[EXCESSES]
    zero = np.int64(0)
    one = np.int64(1)
    owner = -1
    largest = 0.0
    width = setup[ws.SIZE] // n_beads
    for s in range(len(sites)):
        _measure(sites[s, 0], rows[ws.MODES], zero, zero, one, n_beads**-0.5, work)
        if excesses[0] > largest:
            owner = s
            largest = math.inf if sites[s, 0, KIND] == VALLEY else excesses[0]
    if owner >= 0:
        return 1.0 if own < 0 or (own == owner and pivot < 0) else 0.0
    mine = 0.0
    total = 0.0
    count = -(-n_beads // stride)
    for s in range(len(sites)):
        if sites[s, 1, THRESHOLD] < math.inf:
            _measure(sites[s, 1], rows[ws.BEADS], zero, stride * width, count, 1.0, work)
            for b in range(count):
                if excesses[b] > 0:
                    total += excesses[b]
                    mine += excesses[b] if own < 0 or (s == own and b * stride == pivot) else 0.0
    return mine / total if total > 0 else 0.0


@summing
def _aim(
    rows: np.ndarray,
    setup: np.ndarray,
    site: np.ndarray,
    squares: np.ndarray,
    work: np.ndarray,
    pivot: int,
) -> float:
    """Find the ray's direction, and how each mode moves with it. Returns the starting radius."""
    n_beads = setup[ws.N_BEADS]
    shape = rows[_SHAPE]
    one = np.int64(1)
    row, scale = (ws.MODES, n_beads**-0.5) if pivot < 0 else (ws.BEADS, 1.0)
    _measure(site, rows[row], max(pivot, 0) * (setup[ws.SIZE] // n_beads), one, one, scale, work)
    is_valley = site[KIND] == VALLEY
    radius = work[AXES, 0] if is_valley else work[RADII, 0]
    for i in range(int(site[N_COORDINATES])):
        work[SHIFT, i] = work[ALONG, i] = 0.0
        for a in range(1 if is_valley else int(site[N_AXES])):
            unit = 1.0 if is_valley else work[AXES + a, 0] / radius
            work[SHIFT, i] += site[PUSH + a * MOST + i] * unit
            work[ALONG, i] += site[PROJECT + a * MOST + i] * unit
    # The other beads follow the pivot as they would in an oscillator.
    at_pivot = 0.0
    turn = 2 * math.pi * pivot / n_beads
    alpha = site[ALPHA]
    for k in range(n_beads):
        wave = (k + 1) >> 1
        sine, cosine = sin_cos(turn * wave)
        value = cosine if k & 1 or not k else -sine
        value *= 1.0 if not k or 2 * wave == n_beads else 2**0.5
        shape[k] = value / (squares[k] + alpha) if pivot >= 0 or not k else 0.0
        at_pivot += value * shape[k]
    for k in range(n_beads):
        shape[k] *= math.sqrt(n_beads) / at_pivot
    for i in range(setup[ws.SIZE]):
        rows[_START, i] = rows[ws.MODES, i]
    return radius


@summing
def _loosen(squares: np.ndarray, old: float, new: float, most: float, growth: np.ndarray) -> float:
    """How far each mode below `most` grows as α changes. Returns the sum of the factors' logs."""
    total = 0.0
    for k in range(len(squares)):
        ratio = (squares[k] + old) / (squares[k] + new) if 0 < squares[k] < most else 1.0
        growth[k] = math.sqrt(ratio) - 1
        total += log(ratio)
    return total / 2


@in_place
def _place(
    rows: np.ndarray,
    setup: np.ndarray,
    site: np.ndarray,
    squares: np.ndarray,
    work: np.ndarray,
    pivot: int,
    start: float,
    z: float,
) -> float:
    """Set the modes for the point `z`. Returns its log Jacobian, or -inf if there is no point."""
    n_beads = setup[ws.N_BEADS]
    modes = rows[ws.MODES]
    origin = rows[_START]
    width = setup[ws.SIZE] // n_beads
    count = int(site[N_COORDINATES])
    radius = site[MIDDLE] + site[SPREAD] * z
    is_block = site[KIND] == BLOCK
    log_jacobian = 0.5 * math.log(4 + z * z)
    if site[KIND] != VALLEY:
        if radius <= 0:
            return -math.inf
        log_jacobian += (site[N_AXES] - 1) * math.log(radius)
    for i in range(count):
        if abs(radius * work[SHIFT, i]) >= site[PERIOD + i] / 2:
            return -math.inf
    old = site[ALPHA] / (1 + (max(start - site[MIDDLE], 0.0) / site[SPREAD] / _LOOSE) ** 4)
    new = site[ALPHA] / (1 + (max(z, 0.0) / _LOOSE) ** 4)
    shape = rows[_SHAPE]
    growth = rows[_GROWTH]
    loosens = pivot < 0 and old != new
    if loosens:
        volume = _loosen(squares, old, new, 400 * site[ALPHA], growth)
        log_jacobian += (count if is_block else 1) * volume
    for i in range(count):
        c = int(site[COORDINATES + i])
        shift = (radius - start) * work[SHIFT, i]
        for k in range(n_beads):
            at = np.uint64(k * width + c)
            modes[at] = origin[at] + shift * shape[k]
        # A block loosens along all its axes, and any other site along the ray alone.
        for j in range(count if loosens else 0):
            source = int(site[COORDINATES + j])
            factor = work[SHIFT, i] * work[ALONG, j]
            if factor := 1.0 * (i == j) if is_block else factor:
                for k in range(n_beads):
                    part = origin[np.uint64(k * width + source)]
                    modes[np.uint64(k * width + c)] += factor * growth[k] * part
    return log_jacobian


@in_place
def _choose(work: np.ndarray, count: int, uniform: float) -> tuple[int, float]:
    """One outer point to stand for all, and its weight. Far ones are favoured."""
    log_weights = work[LOG_WEIGHTS]
    shares = work[SHARES]
    places = work[PLACES]
    highest = -math.inf
    total = 0.0
    odds = 0.0
    for k in range(count):
        highest = max(highest, log_weights[k])
    for k in range(count):
        log_weights[k] = math.exp(log_weights[k] - highest)
        total += log_weights[k]
        odds += math.sqrt(log_weights[k] * shares[k]) * (1 + places[k] ** 2)
    left = uniform * odds
    for k in range(count):
        own = math.sqrt(log_weights[k] * shares[k]) * (1 + places[k] ** 2)
        left -= own
        if left < 0:
            return k, log_weights[k] * shares[k] / total * odds / own
    return -1, 0.0


@in_place
def follow(
    rows: np.ndarray,
    setup: np.ndarray,
    memo: np.ndarray,
    table: np.ndarray,
    sites: np.ndarray,
    squares: np.ndarray,
    work: np.ndarray,
    stride: int,
    own: int,
    pivot: int,
    reach: float,
    limit: float,
    uniform: float,
) -> tuple[float, int]:
    """Walk a ray both ways from the chain, out to z = `limit`, and stop on one outer point.

    Returns that point's weight, which is 0 if there is none, and the number of gradients. A ray
    that passes z = `reach` has left the system, and counts only up to the top of its barrier.
    """
    size = setup[ws.SIZE]
    site = sites[own, int(pivot >= 0)]
    places = work[PLACES]
    log_weights = work[LOG_WEIGHTS]
    start = _aim(rows, setup, site, squares, work, pivot)
    first = math.asinh((start - site[MIDDLE]) / site[SPREAD] / 2)
    if not abs(2 * math.sinh(first)) < min(reach, limit):
        return 0.0, 0
    count = gradients = index = way = outward = 0
    highest = -math.inf
    chosen = -1
    weight = 0.0
    while True:  # the start, then inwards, then outwards, and last the chosen point again
        z = places[chosen] if chosen >= 0 else 2 * math.sinh(first + _SPACING * index)
        log_weight = -math.inf
        if abs(z) < min(reach, limit) and (count < MOST_POINTS or chosen >= 0):
            log_weight = _place(rows, setup, site, squares, work, pivot, start, z)
        if log_weight > -math.inf and (index or chosen >= 0):
            modes = rows[ws.MODES, :size]
            beads = rows[ws.BEADS, :size]
            to_beads(setup[ws.TRANSFORM], table, setup[ws.N_BEADS], modes, beads)
            gradients += 1
            if not ws.update_force(rows, setup, memo, table, np.bool_(True)):
                log_weight = -math.inf
        if chosen >= 0:
            return weight if log_weight > -math.inf else 0.0, gradients
        log_weight += memo[ws.REST_LOGP] - ws.spring_and_kinetic(rows, size)[0]
        if math.isfinite(log_weight):
            places[count] = z
            log_weights[count] = log_weight
            highest = max(highest, log_weight)
            work[SHARES, count] = share(rows, setup, sites, work, stride, own, pivot)
            count += 1
        if way and math.isfinite(log_weight) and log_weight > highest - _FALL:
            index += way
        elif way < 1:
            index = way = 1 if way else -1
            outward = count
        else:
            if z >= reach:
                lowest = outward
                for k in range(outward, count):
                    lowest = k if log_weights[k] < log_weights[lowest] else lowest
                count = min(lowest + 1, count)
            chosen, weight = _choose(work, count, uniform)
            if chosen < 0:
                return 0.0, gradients
