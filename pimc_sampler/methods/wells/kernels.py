"""Which well a point belongs to, and a jump to another, as a move of `dynamics.loop`."""

import math

import numpy as np
from numba import carray

from pimc_sampler._jit.decorators import callback, entry, in_place
from pimc_sampler._jit.pointers import as_pointer
from pimc_sampler._jit.signatures import Floats2, Floats3, Integers
from pimc_sampler.numerics.vector_math import nearest_whole
from pimc_sampler.sampler import slate as sl

MOST = 6
# Columns of a well's row. Each of the first five has an entry for each coordinate, and the next two
# are matrices: the well's axes, and the map to its standard deviations.
CENTRE, SQUARES, PERIOD, ROOT_MASS, SCRATCH = range(0, 5 * MOST, MOST)
AXES = 5 * MOST
METRIC = 5 * MOST + MOST**2
HEIGHT, LOG_VOLUME, N_COLUMNS = range(METRIC + MOST**2, METRIC + MOST**2 + 3)
# Tables with an entry for each pair of wells.
ODDS, TRIED, REACH, PASSAGES = range(4)
# The slate's own entries. Learning lasts until so many attempts have been made.
FREQUENCY, N_LEARNT, ENOUGH, LAST_WELL, OLD, NEW = range(sl.N_SHARED, sl.N_SHARED + 6)
N_SLATE = sl.N_SHARED + 6
# Wells between which the dynamics passed this often while it learnt need fewer jumps.
EASY_PASSAGES = 2


@in_place
def _nearest_image(offset: float, period: float) -> float:
    return offset - period * nearest_whole(offset / period) if period < math.inf else offset


@in_place
def _well_of(point: np.ndarray, scale: float, wells: np.ndarray, width: int) -> int:
    """Without its height, a wide shelf would claim the ground of the narrow wells below it."""
    best = 0
    least = math.inf
    for well in range(len(wells)):
        distance = wells[well, HEIGHT]
        for row in range(width):
            along = 0.0
            for c in range(width):
                offset = scale * point[c] - wells[well, CENTRE + c]
                offset = _nearest_image(offset, wells[well, PERIOD + c])
                along += wells[well, METRIC + row * MOST + c] * offset
            distance += along * along
        if distance < least:
            best = well
            least = distance
    return best


@entry
def nearest_wells(
    states: Floats3, row: int, scale: float, wells: Floats2, width: int, out: Integers
) -> None:
    """For the points that begin that `row` of each state, times `scale`."""
    for draw in range(len(states)):
        out[draw] = _well_of(states[draw, row], scale, wells, width)


@in_place
def _scale(y: np.ndarray, well: np.ndarray, width: int, eigenvalue: float, divide: bool) -> None:
    """Multiply or divide `y` by the matrix of a mode's frequencies in that well."""
    for a in range(width):
        along = 0.0
        frequency = math.sqrt(eigenvalue + well[SQUARES + a])
        for c in range(width):
            along += well[AXES + c * MOST + a] * y[c]
        well[SCRATCH + a] = along / frequency if divide else along * frequency
    for c in range(width):
        along = 0.0
        for a in range(width):
            along += well[AXES + c * MOST + a] * well[SCRATCH + a]
        y[c] = along


@in_place
def _carry(
    modes: np.ndarray,
    out: np.ndarray,
    eigenvalues: np.ndarray,
    wells: np.ndarray,
    old: int,
    new: int,
    mirror: bool,
    y: np.ndarray,
    normal: np.ndarray,
) -> bool:
    """Map one well's oscillator on the other's. Returns whether the way back would be the same.

    With `mirror` the ring is also reflected in the plane between the two wells.
    """
    width = modes.shape[1]
    root = math.sqrt(len(modes))
    square = 0.0
    here = wells[old]
    there = wells[new]
    for c in range(width):
        # From the lower well to the higher, so that a leap of half a period has one plane.
        gap = wells[max(old, new), CENTRE + c] - wells[min(old, new), CENTRE + c]
        normal[c] = _nearest_image(gap, here[PERIOD + c]) * here[ROOT_MASS + c]
        square += normal[c] * normal[c]
    for k in range(len(modes)):
        for c in range(width):
            y[c] = modes[k, c]
            if not k:
                y[c] = _nearest_image(y[c] / root - here[CENTRE + c], here[PERIOD + c])
                leap = _nearest_image(there[CENTRE + c] - here[CENTRE + c], here[PERIOD + c])
                out[0, c] = modes[0, c] + root * (leap - y[c])
            y[c] *= here[ROOT_MASS + c]
        along = 0.0
        for divide in (False, True):
            _scale(y, there if divide else here, width, eigenvalues[k], divide)
            for c in range(width if mirror and not divide else 0):
                along += 2 * y[c] * normal[c] / square
            for c in range(width):
                y[c] = y[c] / here[ROOT_MASS + c] if divide else y[c] - along * normal[c]
        for c in range(width):
            out[k, c] = y[c] if k else out[0, c] + root * y[c]
            if not k and abs(y[c]) >= here[PERIOD + c] / 2:
                return False
        if not k and _well_of(out[0], 1 / root, wells, width) != new:
            return False
    return True


@in_place
def _learn(slate: np.ndarray, pairs: np.ndarray) -> None:
    old = int(slate[OLD])
    new = int(slate[NEW])
    last = int(slate[LAST_WELL])
    if slate[sl.ACCEPTED]:
        slate[sl.LABEL] = new
    if slate[N_LEARNT] >= slate[ENOUGH]:
        return
    if last >= 0 and last != old:
        pairs[PASSAGES, last, old] += 1
        slate[sl.PAUSE] = pairs[PASSAGES, last, old] + pairs[PASSAGES, old, last] == EASY_PASSAGES
    slate[N_LEARNT] += 1
    slate[LAST_WELL] = new if slate[sl.ACCEPTED] else old
    slate[sl.PAUSE] += slate[N_LEARNT] >= slate[ENOUGH]
    pairs[TRIED, old, new] += 1
    log_weight = slate[sl.CHANGE] + slate[sl.LOG_JACOBIAN]
    pairs[REACH, old, new] += math.exp(min(log_weight, 0.0)) if log_weight > -math.inf else 0.0


@callback
def jump(modes_at: int, proposal_at: int, data_at: int) -> int:
    """Its data are three sizes and five addresses, in the order in which they are read here."""
    data = carray(as_pointer(data_at), 8, np.int64)
    n_beads = data[0]
    width = data[1]
    count = data[2]
    slate = carray(as_pointer(data[3]), N_SLATE, np.float64)
    wells = carray(as_pointer(data[4]), (count, N_COLUMNS), np.float64)
    pairs = carray(as_pointer(data[5]), (4, count, count), np.float64)
    eigenvalues = carray(as_pointer(data[6]), n_beads, np.float64)
    scratch = carray(as_pointer(data[7]), (2, MOST), np.float64)
    if not modes_at:
        _learn(slate, pairs)
        return sl.IDLE
    if slate[sl.UNIFORMS] > slate[FREQUENCY]:
        return sl.IDLE
    modes = carray(as_pointer(modes_at), (n_beads, width), np.float64)
    out = carray(as_pointer(proposal_at), (n_beads, width), np.float64)
    old = _well_of(modes[0], n_beads**-0.5, wells, width)
    new = 0
    left = slate[sl.UNIFORMS + 1]
    while new < count and left > pairs[ODDS, old, new]:
        left = left - pairs[ODDS, old, new]
        new = new + 1
    if new == count:
        return sl.IDLE
    slate[OLD] = old
    slate[NEW] = new
    slate[sl.LOG_JACOBIAN] = wells[new, LOG_VOLUME] - wells[old, LOG_VOLUME]
    slate[sl.LOG_ODDS] = math.log(pairs[ODDS, new, old] / pairs[ODDS, old, new])
    mirror = slate[sl.UNIFORMS + 2] < 0.5
    is_made = _carry(modes, out, eigenvalues, wells, old, new, mirror, scratch[0], scratch[1])
    return sl.PROPOSED if is_made else sl.REFUSED
