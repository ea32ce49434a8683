"""Which draws are outer ones, and the walk along a ray. `sites` explains the terms."""

import math

import numpy as np

from pimc_sampler.dynamics import workspace as ws
from pimc_sampler.dynamics.transforms import to_beads
from pimc_sampler.kernels.jit import entry, in_place

MOST = 6
BLOCK, BOND, VALLEY = range(3)
# Columns of a site's row. There is one row for the centroid, and one for the beads.
KIND, N_AXES, N_COORDINATES, ALPHA, MIDDLE, SPREAD, THRESHOLD = range(7)
COORDINATES, CENTRE, PERIOD = 7, 7 + MOST, 7 + 2 * MOST
PROJECT, PUSH, N_COLUMNS = 7 + 3 * MOST, 7 + 3 * MOST + MOST**2, 7 + 3 * MOST + 2 * MOST**2
# Rows of `work`. The last three have an entry for each point of a ray.
AXES, UNIT, SHIFT, ALONG, PLACES, LOG_WEIGHTS, SHARES = range(7)
N_WORK, MOST_POINTS = 7, 40
# Rows of the chain's tables that are free between its trajectories.
_START, _SHAPE = ws.N_STATE, ws.N_STATE + 1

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
def _radius(site: np.ndarray, x: np.ndarray, first: int, scale: float, y: np.ndarray) -> float:
    """For the point `scale * x[first:]`. It leaves the site's axes in `y`."""
    n_axes, square = int(site[N_AXES]), 0.0
    for a in range(n_axes):
        y[a] = 0.0
    for i in range(int(site[N_COORDINATES])):
        offset = scale * x[first + int(site[COORDINATES + i])] - site[CENTRE + i]
        if site[PERIOD + i] < math.inf:
            offset -= site[PERIOD + i] * np.rint(offset / site[PERIOD + i])
        for a in range(n_axes):
            y[a] += site[PROJECT + a * MOST + i] * offset
    for a in range(n_axes):
        square += y[a] * y[a]
    if site[KIND] == VALLEY:
        return y[0] if square - y[0] * y[0] < _TUBE**2 else 0.0
    return math.sqrt(square)


@in_place
def _excess(site: np.ndarray, x: np.ndarray, first: int, scale: float, y: np.ndarray) -> float:
    z = (_radius(site, x, first, scale, y) - site[MIDDLE]) / site[SPREAD]
    return (z if site[KIND] == VALLEY else abs(z)) - site[THRESHOLD]


@entry
def share(
    rows: np.ndarray, setup: np.ndarray, sites: np.ndarray, work: np.ndarray, stride: int,
    own: int, pivot: int,
) -> float:  # fmt: skip
    """The part of the ring that the site `own` answers for at the bead `pivot`, or at -1 for the
    centroid. The parts sum to 1 for an outer ring, and `own` = -1 gives that sum.
    """
    n_beads, y = setup[ws.N_BEADS], work[AXES]
    if not n_beads:
        return 0.0
    owner, largest, width = -1, 0.0, setup[ws.SIZE] // n_beads
    for s in range(len(sites)):
        excess = _excess(sites[s, 0], rows[ws.MODES], np.int64(0), n_beads**-0.5, y)
        if excess > largest:
            owner, largest = s, math.inf if sites[s, 0, KIND] == VALLEY else excess
    if owner >= 0:
        return 1.0 if own < 0 or (own == owner and pivot < 0) else 0.0
    mine = total = 0.0
    for s in range(len(sites)):
        for bead in range(0, n_beads if sites[s, 1, THRESHOLD] < math.inf else 0, stride):
            excess = max(_excess(sites[s, 1], rows[ws.BEADS], bead * width, 1.0, y), 0.0)
            total += excess
            mine += excess if own < 0 or (s == own and bead == pivot) else 0.0
    return mine / total if total > 0 else 0.0


@in_place
def _aim(
    rows: np.ndarray, setup: np.ndarray, site: np.ndarray, squares: np.ndarray, work: np.ndarray,
    pivot: int,
) -> float:  # fmt: skip
    """Find the ray's direction, and how each mode moves with it. Returns the starting radius."""
    n_beads, y, unit, shape = setup[ws.N_BEADS], work[AXES], work[UNIT], rows[_SHAPE]
    if pivot < 0:
        radius = _radius(site, rows[ws.MODES], np.int64(0), n_beads**-0.5, y)
    else:
        radius = _radius(site, rows[ws.BEADS], pivot * (setup[ws.SIZE] // n_beads), 1.0, y)
    radius = y[0] if site[KIND] == VALLEY else radius
    for a in range(int(site[N_AXES])):
        unit[a] = (a == 0) if site[KIND] == VALLEY else y[a] / radius
    for i in range(int(site[N_COORDINATES])):
        work[SHIFT, i] = work[ALONG, i] = 0.0
        for a in range(int(site[N_AXES])):
            work[SHIFT, i] += site[PUSH + a * MOST + i] * unit[a]
            work[ALONG, i] += site[PROJECT + a * MOST + i] * unit[a]
    # The other beads follow the pivot as they would in an oscillator.
    at_pivot = 0.0
    for k in range(n_beads):
        wave, angle = (k + 1) // 2, 2 * math.pi * ((k + 1) // 2) * pivot / n_beads
        value = math.cos(angle) if k % 2 or not k else -math.sin(angle)
        value *= math.sqrt((1 if not k or 2 * wave == n_beads else 2) / n_beads)
        shape[k] = value / (squares[k] + site[ALPHA]) if pivot >= 0 or not k else 0.0
        at_pivot += value * shape[k]
    for k in range(n_beads):
        shape[k] /= at_pivot
    for i in range(setup[ws.SIZE]):
        rows[_START, i] = rows[ws.MODES, i]
    return radius


@in_place
def _place(
    rows: np.ndarray, setup: np.ndarray, site: np.ndarray, squares: np.ndarray, work: np.ndarray,
    pivot: int, start: float, z: float,
) -> float:  # fmt: skip
    """Set the modes for the point `z`. Returns its log Jacobian, or -inf if there is no point."""
    n_beads, modes, origin = setup[ws.N_BEADS], rows[ws.MODES], rows[_START]
    width, count = setup[ws.SIZE] // n_beads, int(site[N_COORDINATES])
    radius, is_block = site[MIDDLE] + site[SPREAD] * z, site[KIND] == BLOCK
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
    for k in range(n_beads):
        growth = along = 0.0
        if pivot < 0 and k and squares[k] < 400 * site[ALPHA]:
            growth = math.sqrt((squares[k] + old) / (squares[k] + new)) - 1
            log_jacobian += (count if is_block else 1) * math.log1p(growth)
            for i in range(count):
                along += work[ALONG, i] * origin[k * width + int(site[COORDINATES + i])]
        for i in range(count):
            at = k * width + int(site[COORDINATES + i])
            loosened = growth * (origin[at] if is_block else along * work[SHIFT, i])
            modes[at] = origin[at] + loosened + (radius - start) * rows[_SHAPE, k] * work[SHIFT, i]
    return log_jacobian


@in_place
def _choose(work: np.ndarray, count: int, uniform: float) -> tuple[int, float]:
    """One outer point to stand for all, and its weight. Far ones are favoured."""
    log_weights, shares, places = work[LOG_WEIGHTS], work[SHARES], work[PLACES]
    highest, total, odds = -math.inf, 0.0, 0.0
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


@entry
def follow(
    rows: np.ndarray, setup: np.ndarray, memo: np.ndarray, table: np.ndarray, sites: np.ndarray,
    squares: np.ndarray, work: np.ndarray, stride: int, own: int, pivot: int, reach: float,
    limit: float, uniform: float,
) -> tuple[float, int]:  # fmt: skip
    """Walk a ray both ways from the chain, out to z = `limit`, and stop on one outer point.

    Returns that point's weight, which is 0 if there is none, and the number of gradients. A ray
    that passes z = `reach` has left the system, and counts only up to the top of its barrier.
    """
    size = setup[ws.SIZE]
    if not size:
        return 0.0, 0
    site, places, log_weights = sites[own, int(pivot >= 0)], work[PLACES], work[LOG_WEIGHTS]
    start = _aim(rows, setup, site, squares, work, pivot)
    first = math.asinh((start - site[MIDDLE]) / site[SPREAD] / 2)
    if not abs(2 * math.sinh(first)) < min(reach, limit):
        return 0.0, 0
    count = gradients = index = way = outward = 0
    highest, chosen, weight = -math.inf, -1, 0.0
    while True:  # the start, then inwards, then outwards, and last the chosen point again
        z = places[chosen] if chosen >= 0 else 2 * math.sinh(first + _SPACING * index)
        log_weight = -math.inf
        if abs(z) < min(reach, limit) and (count < MOST_POINTS or chosen >= 0):
            log_weight = _place(rows, setup, site, squares, work, pivot, start, z)
        if log_weight > -math.inf and (index or chosen >= 0):
            modes, beads = rows[ws.MODES, :size], rows[ws.BEADS, :size]
            to_beads(setup[ws.TRANSFORM], table, setup[ws.N_BEADS], modes, beads)
            gradients += 1
            if not ws.update_force(rows, setup, memo, table, np.bool_(True)):
                log_weight = -math.inf
        if chosen >= 0:
            return weight if log_weight > -math.inf else 0.0, gradients
        log_weight += memo[ws.REST_LOGP] - ws.spring_and_kinetic(rows, size)[0]
        if math.isfinite(log_weight):
            places[count], log_weights[count], highest = z, log_weight, max(highest, log_weight)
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
