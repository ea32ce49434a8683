"""Which well a point belongs to, and a jump to another. See `sampler.compiled_moves`."""

import math
from typing import Annotated

import numpy as np
from numba import carray

from pimc_sampler._jit.decorators import callback, entry, in_place
from pimc_sampler._jit.pointers import as_pointer
from pimc_sampler._jit.signatures import Floats2, Integers, Struct
from pimc_sampler.numerics.vector_math import nearest_whole
from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.sampler.compiled_moves import IDLE, PROPOSED, REFUSED, Slate

# Wells between which the dynamics passed this often while it learnt need fewer jumps.
EASY_PASSAGES = 2
_Vector = Annotated[np.ndarray, float, FEW_COORDINATES]
_Matrix = Annotated[np.ndarray, float, (FEW_COORDINATES, FEW_COORDINATES)]


class Oscillator(Struct):
    """The harmonic oscillator that stands for a well."""

    centre: _Vector
    period: _Vector
    root_mass: _Vector
    # Its axes, as columns, and the squared frequency along each.
    axes: _Matrix
    squares: _Vector
    # The map from an offset to its standard deviations.
    metric: _Matrix
    height: float
    log_volume: float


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
    # The addresses of its slate, its oscillators, its routes and the springs' eigenvalues.
    slate_at: int
    wells_at: int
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
    # Room for one mode, for the same along a well's axes, and for the mirror's normal.
    mode: _Vector
    along_axes: _Vector
    normal: _Vector


_SLATE, _OSCILLATOR, _ROUTE, _JUMPER = (x.dtype for x in (Slate, Oscillator, JumpTally, Jumper))


@in_place
def _nearest_image(offset: float, period: float) -> float:
    return offset - period * nearest_whole(offset / period) if period < math.inf else offset


@in_place
def _well_of(point: np.ndarray, scale: float, wells: np.ndarray, width: int) -> int:
    """Find a point's well. Heights count, or a wide shelf would claim the narrow wells below it."""
    best = 0
    least = math.inf
    for number in range(len(wells)):
        well = wells[number]
        distance = well.height
        for row in range(width):
            along = 0.0
            for c in range(width):
                offset = _nearest_image(scale * point[c] - well.centre[c], well.period[c])
                along += well.metric[row, c] * offset
            distance += along * along
        if distance < least:
            best = number
            least = distance
    return best


@entry
def nearest_wells(
    modes: Floats2,
    scale: float,
    wells: Annotated[np.ndarray, Oscillator, 1],
    width: int,
    out: Integers,
) -> None:
    """For the centroids, which are the first of each row of `modes`, times `scale`."""
    for draw in range(len(modes)):
        out[draw] = _well_of(modes[draw], scale, wells, width)


@in_place
def _scale(jumper: Jumper, well: Oscillator, eigenvalue: float, divide: bool) -> None:
    """Multiply or divide the jumper's mode by the matrix of its frequencies in that well."""
    for a in range(jumper.width):
        along = 0.0
        frequency = math.sqrt(eigenvalue + well.squares[a])
        for c in range(jumper.width):
            along += well.axes[c, a] * jumper.mode[c]
        jumper.along_axes[a] = along / frequency if divide else along * frequency
    for c in range(jumper.width):
        along = 0.0
        for a in range(jumper.width):
            along += well.axes[c, a] * jumper.along_axes[a]
        jumper.mode[c] = along


@in_place
def _reflect(jumper: Jumper) -> None:
    square = 0.0
    for c in range(jumper.width):
        square += jumper.normal[c] * jumper.normal[c]
    along = 0.0
    for c in range(jumper.width):
        along += 2 * jumper.mode[c] * jumper.normal[c] / square
    for c in range(jumper.width):
        jumper.mode[c] -= along * jumper.normal[c]


@in_place
def _carry(
    jumper: Jumper,
    wells: np.ndarray,
    eigenvalues: np.ndarray,
    modes: np.ndarray,
    out: np.ndarray,
    mirror: bool,
) -> bool:
    """Map one well's oscillator on the other's. Tell whether the way back would be the same."""
    # With `mirror` the ring is also reflected in the plane between the two wells.
    root = math.sqrt(jumper.n_beads)
    y = jumper.mode
    here = wells[jumper.old]
    there = wells[jumper.new]
    # From the lower well to the higher, so that a leap of half a period has one plane.
    lower = wells[min(jumper.old, jumper.new)]
    higher = wells[max(jumper.old, jumper.new)]
    for c in range(jumper.width):
        gap = _nearest_image(higher.centre[c] - lower.centre[c], here.period[c])
        jumper.normal[c] = gap * here.root_mass[c]
    for k in range(jumper.n_beads):
        for c in range(jumper.width):
            y[c] = modes[k, c]
            if not k:
                y[c] = _nearest_image(y[c] / root - here.centre[c], here.period[c])
                leap = _nearest_image(there.centre[c] - here.centre[c], here.period[c])
                out[0, c] = modes[0, c] + root * (leap - y[c])
            y[c] *= here.root_mass[c]
        _scale(jumper, here, eigenvalues[k], np.bool_(False))
        if mirror:
            _reflect(jumper)
        _scale(jumper, there, eigenvalues[k], np.bool_(True))
        for c in range(jumper.width):
            y[c] /= here.root_mass[c]
            out[k, c] = y[c] if k else out[0, c] + root * y[c]
            if not k and abs(y[c]) >= here.period[c] / 2:
                return False
        if not k and _well_of(out[0], 1 / root, wells, jumper.width) != jumper.new:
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
    wells = carray(as_pointer(jumper.wells_at), jumper.n_wells, _OSCILLATOR)
    routes = carray(as_pointer(jumper.routes_at), (jumper.n_wells, jumper.n_wells), _ROUTE)
    if not modes_at:
        _learn(jumper, slate, routes)
        return IDLE
    if slate.uniforms[0] > jumper.frequency:
        return IDLE
    modes = carray(as_pointer(modes_at), (jumper.n_beads, jumper.width), np.float64)
    out = carray(as_pointer(proposal_at), (jumper.n_beads, jumper.width), np.float64)
    old = _well_of(modes[0], jumper.n_beads**-0.5, wells, jumper.width)
    new = 0
    left = slate.uniforms[1]
    while new < jumper.n_wells and left > routes[old, new].odds:
        left -= routes[old, new].odds
        new += 1
    if new == jumper.n_wells:
        return IDLE
    jumper.old = old
    jumper.new = new
    slate.log_jacobian = wells[new].log_volume - wells[old].log_volume
    slate.log_odds = math.log(routes[new, old].odds / routes[old, new].odds)
    eigenvalues = carray(as_pointer(jumper.eigenvalues_at), jumper.n_beads, np.float64)
    mirror = slate.uniforms[2] < 0.5
    return PROPOSED if _carry(jumper, wells, eigenvalues, modes, out, mirror) else REFUSED
