"""Which well a point belongs to, and a jump to another. See `sampler.compiled_moves`."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numba import carray

from pimc_sampler._jit.decorators import callback, entry, in_place
from pimc_sampler._jit.pointers import as_pointer
from pimc_sampler._jit.signatures import Floats2, Floats3, Integers, Struct
from pimc_sampler.numerics.vector_math import nearest_whole
from pimc_sampler.sampler.compiled_moves import IDLE, PROPOSED, REFUSED, Slate

# Wells between which the dynamics passed this often while it learnt need fewer jumps.
EASY_PASSAGES = 2
# The rows of a well's oscillator. Its mass-weighted axes follow, one a row.
CENTRE, PERIOD, ROOT_MASS, SQUARES, FIRST_AXIS = range(5)
# The rows of a jumper's room: for one mode, the same along a well's axes, and a mirror's normal.
_MODE, _ALONG_AXES, _NORMAL, N_ROOMS = range(4)


class Depth(Struct):
    """A well's height above the lowest in kT, and the logarithm of its oscillator's volume."""

    height: float
    log_volume: float


class Oscillators(NamedTuple):
    """The oscillators that stand for the wells, with room to work in."""

    wells: Floats3
    depths: Annotated[np.ndarray, Depth, 1]
    room: Floats2
    beta: float


class JumpTally(Struct):
    """The odds and the attempts so far of the jump from one well to another."""

    odds: float
    tried: float
    reach: float
    passages: float


class Jumper(Struct):
    """The sizes and the counters of the jump between wells."""

    n_beads: int
    width: int
    n_wells: int
    beta: float
    # The addresses of its slate, its oscillators and their depths, its room, its routes and the
    # springs' eigenvalues.
    slate_at: int
    wells_at: int
    depths_at: int
    room_at: int
    routes_at: int
    eigenvalues_at: int
    frequency: float
    # Learning lasts until so many attempts have been made.
    n_learnt: int
    enough: int
    last_well: int
    # The wells of the present attempt.
    old: int
    new: int


_SLATE, _DEPTH, _ROUTE, _JUMPER = (x.dtype for x in (Slate, Depth, JumpTally, Jumper))


@in_place
def _nearest_image(offset: float, period: float) -> float:
    return offset - period * nearest_whole(offset / period) if period < math.inf else offset


@in_place
def _well_of(
    point: np.ndarray,
    scale: float,
    table: Oscillators,
) -> int:
    """Find a point's well. Heights count, or a wide shelf would claim the narrow wells below it."""
    wells, depths, room, beta = table
    width = wells.shape[2]
    best = 0
    least = math.inf
    for number in range(len(wells)):
        well = wells[number]
        for c in range(width):
            offset = _nearest_image(scale * point[c] - well[CENTRE, c], well[PERIOD, c])
            room[_ALONG_AXES, c] = offset * well[ROOT_MASS, c]
        distance = depths[number].height
        for a in range(width):
            along = 0.0
            for c in range(width):
                along += well[FIRST_AXIS + a, c] * room[_ALONG_AXES, c]
            distance += beta * well[SQUARES, a] * along * along
        if distance < least:
            best = number
            least = distance
    return best


@entry
def nearest_wells(
    modes: Floats2,
    scale: float,
    table: Oscillators,
    out: Integers,
) -> None:
    """For the centroids, which are the first of each row of `modes`, times `scale`."""
    for draw in range(len(modes)):
        out[draw] = _well_of(modes[draw], scale, table)


@in_place
def _scale(room: np.ndarray, well: np.ndarray, eigenvalue: float, divide: bool) -> None:
    """Multiply or divide the mode by the matrix of its frequencies in that well."""
    width = well.shape[1]
    for a in range(width):
        along = 0.0
        frequency = math.sqrt(eigenvalue + well[SQUARES, a])
        for c in range(width):
            along += well[FIRST_AXIS + a, c] * room[_MODE, c]
        room[_ALONG_AXES, a] = along / frequency if divide else along * frequency
    for c in range(width):
        room[_MODE, c] = 0.0
    for a in range(width):
        for c in range(width):
            room[_MODE, c] += well[FIRST_AXIS + a, c] * room[_ALONG_AXES, a]


@in_place
def _reflect(room: np.ndarray) -> None:
    width = room.shape[1]
    square = 0.0
    for c in range(width):
        square += room[_NORMAL, c] * room[_NORMAL, c]
    along = 0.0
    for c in range(width):
        along += 2 * room[_MODE, c] * room[_NORMAL, c] / square
    for c in range(width):
        room[_MODE, c] -= along * room[_NORMAL, c]


@in_place
def _carry(
    jumper: Jumper,
    table: Oscillators,
    eigenvalues: np.ndarray,
    modes: np.ndarray,
    out: np.ndarray,
    mirror: bool,
) -> bool:
    """Map one well's oscillator on the other's. Tell whether the way back would be the same."""
    # With `mirror` the ring is also reflected in the plane between the two wells.
    wells, _, room, _ = table
    root = math.sqrt(jumper.n_beads)
    y = room[_MODE]
    here = wells[jumper.old]
    there = wells[jumper.new]
    # From the lower well to the higher, so that a leap of half a period has one plane.
    lower = wells[min(jumper.old, jumper.new)]
    higher = wells[max(jumper.old, jumper.new)]
    for c in range(jumper.width):
        gap = _nearest_image(higher[CENTRE, c] - lower[CENTRE, c], here[PERIOD, c])
        room[_NORMAL, c] = gap * here[ROOT_MASS, c]
    for k in range(jumper.n_beads):
        for c in range(jumper.width):
            y[c] = modes[k, c]
            if not k:
                y[c] = _nearest_image(y[c] / root - here[CENTRE, c], here[PERIOD, c])
                leap = _nearest_image(there[CENTRE, c] - here[CENTRE, c], here[PERIOD, c])
                out[0, c] = modes[0, c] + root * (leap - y[c])
            y[c] *= here[ROOT_MASS, c]
        _scale(room, here, eigenvalues[k], np.bool_(False))
        if mirror:
            _reflect(room)
        _scale(room, there, eigenvalues[k], np.bool_(True))
        for c in range(jumper.width):
            y[c] /= here[ROOT_MASS, c]
            out[k, c] = y[c] if k else out[0, c] + root * y[c]
            if not k and abs(y[c]) >= here[PERIOD, c] / 2:
                return False
        if not k and _well_of(out[0], 1 / root, table) != jumper.new:
            return False
    return True


@in_place
def _learn(jumper: Jumper, slate: Slate, routes: np.ndarray) -> None:
    old = jumper.old
    last = jumper.last_well
    if slate.is_accepted:
        slate.label = jumper.new
    if jumper.n_learnt >= jumper.enough:
        return
    if last >= 0 and last != old:
        routes[last, old].passages += 1
        slate.wants_pause = routes[last, old].passages + routes[old, last].passages == EASY_PASSAGES
    jumper.n_learnt += 1
    jumper.last_well = jumper.new if slate.is_accepted else old
    slate.wants_pause |= jumper.n_learnt >= jumper.enough
    route = routes[old, jumper.new]
    route.tried += 1
    log_weight = slate.change + slate.log_jacobian
    route.reach += math.exp(min(log_weight, 0.0)) if log_weight > -math.inf else 0.0


@callback
def jump(modes_at: int, proposal_at: int, jumper_at: int) -> int:
    jumper = carray(as_pointer(jumper_at), 1, _JUMPER)[0]
    slate = carray(as_pointer(jumper.slate_at), 1, _SLATE)[0]
    routes = carray(as_pointer(jumper.routes_at), (jumper.n_wells, jumper.n_wells), _ROUTE)
    if not modes_at:
        _learn(jumper, slate, routes)
        return IDLE
    if slate.uniforms[0] > jumper.frequency:
        return IDLE
    modes = carray(as_pointer(modes_at), (jumper.n_beads, jumper.width), np.float64)
    out = carray(as_pointer(proposal_at), (jumper.n_beads, jumper.width), np.float64)
    shape = jumper.n_wells, FIRST_AXIS + jumper.width, jumper.width
    wells = carray(as_pointer(jumper.wells_at), shape, np.float64)
    depths = carray(as_pointer(jumper.depths_at), jumper.n_wells, _DEPTH)
    room = carray(as_pointer(jumper.room_at), (N_ROOMS, jumper.width), np.float64)
    table = Oscillators(wells, depths, room, jumper.beta)
    old = _well_of(modes[0], jumper.n_beads**-0.5, table)
    new = 0
    left = slate.uniforms[1]
    while new < jumper.n_wells and left > routes[old, new].odds:
        left -= routes[old, new].odds
        new += 1
    if new == jumper.n_wells:
        return IDLE
    jumper.old = old
    jumper.new = new
    slate.log_jacobian = depths[new].log_volume - depths[old].log_volume
    slate.log_odds = math.log(routes[new, old].odds / routes[old, new].odds)
    eigenvalues = carray(as_pointer(jumper.eigenvalues_at), jumper.n_beads, np.float64)
    mirror = slate.uniforms[2] < 0.5
    return PROPOSED if _carry(jumper, table, eigenvalues, modes, out, mirror) else REFUSED
