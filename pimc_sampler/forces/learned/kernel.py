"""The energy and forces of a `SplineModel`, on all beads of a ring at once."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import entry, helper, inlined, summing
from pimc_sampler._jit.signatures import Floats2, Floats3, Integers, Struct
from pimc_sampler._jit.simd import load_4, store, zeros_like

# The intervals of a three-body spline, in each of its two distances and in its cosine. A cubic
# spline has three more coefficients than intervals.
RADIAL = 9
ANGULAR = 5
N_RADIAL = RADIAL + 3
N_ANGULAR = ANGULAR + 3


class Splines(NamedTuple):
    """The arrays of a `SplineModel`, as its kernel takes them."""

    kinds: Integers
    cutoff: float
    reaches: Floats2
    pair_table: Floats3
    triple_table: Floats3


class _Neighbour(Struct):
    """The geometry of one neighbour, as seen from an atom."""

    atom: int
    kind: int
    unit: Annotated[np.ndarray, float, 3]
    inverse_distance: float
    # The interval of its distance, and there the four splines that are not zero, then their slopes.
    interval: int
    splines: Annotated[np.ndarray, float, 8]
    force: Annotated[np.ndarray, float, 3]


_NEIGHBOUR = _Neighbour.dtype


@entry
def spline_forces(model: Splines, points: Floats3, pairs: Floats2, forces: Floats3) -> float:
    """Fill `forces`, and return the sum of the beads' energies. `pairs` is from `neighbours`."""
    n_beads, n_atoms, _ = points.shape
    # Beads come last, in fours, so that vector instructions serve them together.
    x = np.empty((n_atoms, 3, -(-n_beads // 4) * 4))
    for atom in range(n_atoms):
        for axis in range(3):
            for bead in range(x.shape[2]):
                x[atom, axis, bead] = points[min(bead, n_beads - 1), atom, axis]
    f = np.zeros(x.shape)
    is_near = np.zeros(len(pairs), np.bool_)
    energy = _add_pairs(model, (x, f), n_beads, pairs, is_near, np.zeros(x.shape[2]))
    starts, others, shifts = _by_atom(pairs, is_near, n_atoms)
    found = np.empty(len(others), _NEIGHBOUR)
    scratch = np.empty(20)
    for atom in range(n_atoms):
        near = others[starts[atom] : starts[atom + 1]], shifts[starts[atom] :]
        for bead in range(n_beads if len(near[0]) > 1 else 0):
            count = _look_around(model, x, atom, bead, near, found)
            energy += _add_triples(model, found, count, model.kinds[atom], scratch)
            for j in range(count):
                for axis in range(3):
                    f[found[j].atom, axis, bead] += found[j].force[axis]
                    f[atom, axis, bead] -= found[j].force[axis]
    for bead in range(n_beads):
        for atom in range(n_atoms):
            for axis in range(3):
                forces[bead, atom, axis] = f[atom, axis, bead]
    return energy


@summing
def _add_pairs(
    model: Splines,
    places_and_forces: tuple[np.ndarray, np.ndarray],
    n_beads: int,
    pairs: np.ndarray,
    is_near: np.ndarray,
    line: np.ndarray,
) -> float:
    """The table is even in r², which spares a root. Its rows are a quadratic's coefficients."""
    x, f = places_and_forces
    kinds, cutoff, reaches, table, _ = model
    width = x.shape[2]
    last = table.shape[1] - 1.0
    energy = 0.0
    scale = last / cutoff**2
    for row in range(len(pairs)):
        first = int(pairs[row, 0])
        second = int(pairs[row, 1])
        sx = pairs[row, 2]
        sy = pairs[row, 3]
        sz = pairs[row, 4]
        a = 3 * width * first
        b = 3 * width * second
        for k in range(0, width, 4):
            dx = load_4(x, a + k) - load_4(x, b + k) + sx
            dy = load_4(x, a + width + k) - load_4(x, b + width + k) + sy
            dz = load_4(x, a + 2 * width + k) - load_4(x, b + 2 * width + k) + sz
            store(line, k, (dx * dx + dy * dy + dz * dz) * scale)
        curve = table[kinds[first] * len(reaches) + kinds[second]]
        least = last
        own = 0.0
        for bead in range(n_beads):
            place = line[bead] if line[bead] < last else last
            least = min(least, place)
            index = int(place)
            share = place - index
            at = np.uint64(index)
            bend = share * curve[at, 2]
            own += curve[at, 0] + share * (curve[at, 1] + bend)
            line[bead] = curve[at, 1] + 2 * bend
        energy += own
        is_near[row] = least < scale * reaches[kinds[first], kinds[second]] ** 2
        for axis in range(3):
            for k in range(0, width, 4):
                i = a + axis * width + k
                j = b + axis * width + k
                gap = load_4(x, i) - load_4(x, j) + pairs[row, 2 + axis]
                pull = load_4(line, k) * (2 * scale) * gap
                store(f, i, load_4(f, i) - pull)
                store(f, j, load_4(f, j) + pull)
    return energy


@helper
def _by_atom(pairs: np.ndarray, is_near: np.ndarray, n_atoms: int) -> tuple[np.ndarray, ...]:
    """Sort near pairs by atom: where its neighbours start, their numbers, and their shifts."""
    starts = np.zeros(n_atoms + 2, np.int64)
    for row in range(len(pairs)):
        for end in range(2):
            starts[int(pairs[row, end]) + 2] += is_near[row]
    for atom in range(n_atoms):
        starts[atom + 2] += starts[atom + 1]
    others = np.empty(starts[-1], np.int64)
    shifts = np.empty((starts[-1], 3))
    for row in range(len(pairs)):
        for end in range(2 * is_near[row]):
            place = starts[int(pairs[row, end]) + 1]
            starts[int(pairs[row, end]) + 1] = place + 1
            others[place] = pairs[row, 1 - end]
            for axis in range(3):
                shifts[place, axis] = (2 * end - 1) * pairs[row, 2 + axis]
    return starts, others, shifts


@inlined
def _cubic(place: float, scale: float, out: np.ndarray) -> int:
    """The four B-splines at `place` and then their slopes, times `scale`. Returns the first's."""
    index = int(place)
    t = place - index
    s = 1 - t
    out[0] = s * s * s * (1 / 6)
    out[1] = 2 / 3 + t * t * (t / 2 - 1)
    out[2] = 2 / 3 + s * s * (s / 2 - 1)
    out[3] = t * t * t * (1 / 6)
    out[4] = -scale * s * s / 2
    out[5] = scale * t * (1.5 * t - 2)
    out[6] = scale * s * (2 - 1.5 * s)
    out[7] = scale * t * t / 2
    return index


@summing
def _look_around(
    model: Splines,
    x: np.ndarray,
    atom: int,
    bead: int,
    near: tuple[np.ndarray, np.ndarray],
    found: np.ndarray,
) -> int:
    """Describe those of the `near` atoms, each with its image's shift, that are within reach."""
    others, shifts = near
    count = 0
    for j in range(len(others)):
        other = others[j]
        dx = x[other, 0, bead] - x[atom, 0, bead] + shifts[j, 0]
        dy = x[other, 1, bead] - x[atom, 1, bead] + shifts[j, 1]
        dz = x[other, 2, bead] - x[atom, 2, bead] + shifts[j, 2]
        square = dx * dx + dy * dy + dz * dz
        reach = model.reaches[model.kinds[atom], model.kinds[other]]
        if 0 < square < 0.999999 * reach * reach:
            distance = math.sqrt(square)
            inverse = 1 / distance
            scale = RADIAL / reach
            neighbour = found[count]
            neighbour.atom = other
            neighbour.kind = model.kinds[other]
            neighbour.unit[0] = dx * inverse
            neighbour.unit[1] = dy * inverse
            neighbour.unit[2] = dz * inverse
            neighbour.inverse_distance = inverse
            neighbour.interval = _cubic(distance * scale, scale, neighbour.splines)
            for axis in range(3):
                neighbour.force[axis] = 0.0
            count += 1
    return count


@summing
def _add_triples(
    model: Splines, found: np.ndarray, count: int, centre: int, scratch: np.ndarray
) -> float:
    """Sum the three-body terms around one atom, and add to the forces on its neighbours."""
    table = model.triple_table
    n_kinds = len(model.reaches)
    energy = 0.0
    for j in range(count):
        for k in range(j):
            one = found[j]
            two = found[k]
            u = one.unit
            v = two.unit
            cosine = u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
            place = min(max((cosine + 1) * (ANGULAR / 2), 0.0), ANGULAR - 1e-9)
            kind = (centre * n_kinds + one.kind) * n_kinds + two.kind
            corner = ((kind * N_RADIAL + one.interval) * N_RADIAL + two.interval) * N_ANGULAR
            corner += _cubic(place, ANGULAR / 2, scratch)
            value = by_one = by_two = zeros_like(load_4(table, corner))
            for a in range(4):
                plain = sloped = zeros_like(value)
                for b in range(4):
                    entries = load_4(table, corner + (a * N_RADIAL + b) * N_ANGULAR)
                    plain += entries * two.splines[b]
                    sloped += entries * two.splines[4 + b]
                value += plain * one.splines[a]
                by_one += plain * one.splines[4 + a]
                by_two += sloped * one.splines[a]
            store(scratch, 8, value)
            store(scratch, 12, by_one)
            store(scratch, 16, by_two)
            turn = out_one = out_two = 0.0
            for c in range(4):
                energy += scratch[8 + c] * scratch[c]
                turn += scratch[8 + c] * scratch[4 + c]
                out_one += scratch[12 + c] * scratch[c]
                out_two += scratch[16 + c] * scratch[c]
            turn_one = turn * one.inverse_distance
            turn_two = turn * two.inverse_distance
            for axis in range(3):
                first = u[axis]
                second = v[axis]
                one.force[axis] -= out_one * first + turn_one * (second - cosine * first)
                two.force[axis] -= out_two * second + turn_two * (first - cosine * second)
    return energy
