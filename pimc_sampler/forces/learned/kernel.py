"""The energy and forces of a `SplineModel`, on all beads of a ring at once."""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, helper, inlined, summing
from pimc_sampler._jit.signatures import Floats2, Floats3, Integers
from pimc_sampler._jit.simd import load_4, store, zeros_like

# The intervals of a three-body spline, in each of its two distances and in its cosine. A cubic
# spline has three more coefficients than intervals.
RADIAL = 9
ANGULAR = 5
N_RADIAL = RADIAL + 3
N_ANGULAR = ANGULAR + 3
# Columns of what is known of an atom's neighbour: the unit vector to it, one over the distance,
# the four splines that are not zero there, their slopes, and the force on it.
_UNIT = 0
_INVERSE = 3
_VALUES = 4
_SLOPES = 8
_PULL = 12
_N_COLUMNS = 15


@entry
def spline_forces(
    points: Floats3,
    pairs: Floats2,
    kinds: Integers,
    pair_table: Floats3,
    cutoff: float,
    triple_table: Floats3,
    reaches: Floats2,
    forces: Floats3,
) -> float:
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
    energy = _add_pairs(
        x, f, n_beads, pairs, kinds, pair_table, cutoff, reaches, is_near, np.zeros(x.shape[2])
    )
    starts, others, shifts = _by_atom(pairs, is_near, n_atoms)
    known = np.empty((len(others), _N_COLUMNS))
    places = np.empty((len(others), 3), np.int64)
    scratch = np.empty(20)
    for atom in range(n_atoms):
        near = others[starts[atom] : starts[atom + 1]]
        images = shifts[starts[atom] :]
        for bead in range(n_beads if len(near) > 1 else 0):
            count = _look_around(x, atom, bead, near, images, kinds, reaches, known, places)
            energy += _add_triples(
                known, places, count, kinds[atom], len(reaches), triple_table, scratch
            )
            for j in range(count):
                for axis in range(3):
                    f[places[j, 0], axis, bead] += known[j, _PULL + axis]
                    f[atom, axis, bead] -= known[j, _PULL + axis]
    for bead in range(n_beads):
        for atom in range(n_atoms):
            for axis in range(3):
                forces[bead, atom, axis] = f[atom, axis, bead]
    return energy


@summing
def _add_pairs(
    x: np.ndarray,
    f: np.ndarray,
    n_beads: int,
    pairs: np.ndarray,
    kinds: np.ndarray,
    table: np.ndarray,
    cutoff: float,
    reaches: np.ndarray,
    is_near: np.ndarray,
    line: np.ndarray,
) -> float:
    """The table is even in r², which spares a root. Its rows are a quadratic's coefficients."""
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
    """Where each atom's near neighbours start, their numbers, and the shifts to their images."""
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
def _cubic(place: float, scale: float, out: np.ndarray, start: int) -> int:
    """The four B-splines at `place` and then their slopes, times `scale`. Returns the first's."""
    index = int(place)
    t = place - index
    s = 1 - t
    out[start] = s * s * s * (1 / 6)
    out[start + 3] = t * t * t * (1 / 6)
    out[start + 1] = 2 / 3 + t * t * (t / 2 - 1)
    out[start + 2] = 2 / 3 + s * s * (s / 2 - 1)
    out[start + 4] = -scale * s * s / 2
    out[start + 7] = scale * t * t / 2
    out[start + 5] = scale * t * (1.5 * t - 2)
    out[start + 6] = scale * s * (2 - 1.5 * s)
    return index


@summing
def _look_around(
    x: np.ndarray,
    atom: int,
    bead: int,
    others: np.ndarray,
    shifts: np.ndarray,
    kinds: np.ndarray,
    reaches: np.ndarray,
    known: np.ndarray,
    places: np.ndarray,
) -> int:
    """Describe the neighbours within reach. `places` gets their numbers, kinds and intervals."""
    count = 0
    for j in range(len(others)):
        other = others[j]
        row = known[count]
        dx = x[other, 0, bead] - x[atom, 0, bead] + shifts[j, 0]
        dy = x[other, 1, bead] - x[atom, 1, bead] + shifts[j, 1]
        dz = x[other, 2, bead] - x[atom, 2, bead] + shifts[j, 2]
        square = dx * dx + dy * dy + dz * dz
        reach = reaches[kinds[atom], kinds[other]]
        if 0 < square < 0.999999 * reach * reach:
            distance = math.sqrt(square)
            inverse = 1 / distance
            scale = RADIAL / reach
            row[_UNIT] = dx * inverse
            row[_UNIT + 1] = dy * inverse
            row[_UNIT + 2] = dz * inverse
            row[_INVERSE] = inverse
            row[_PULL] = 0.0
            row[_PULL + 1] = 0.0
            row[_PULL + 2] = 0.0
            places[count, 0] = other
            places[count, 1] = kinds[other]
            places[count, 2] = _cubic(distance * scale, scale, row, np.int64(_VALUES))
            count += 1
    return count


@summing
def _add_triples(
    known: np.ndarray,
    places: np.ndarray,
    count: int,
    centre: int,
    n_kinds: int,
    table: np.ndarray,
    scratch: np.ndarray,
) -> float:
    """Those around one atom of the kind `centre`. The forces on its neighbours go in `known`."""
    energy = 0.0
    for j in range(count):
        for k in range(j):
            one = known[j]
            two = known[k]
            cosine = one[0] * two[0] + one[1] * two[1] + one[2] * two[2]
            place = min(max((cosine + 1) * (ANGULAR / 2), 0.0), ANGULAR - 1e-9)
            kind = (centre * n_kinds + places[j, 1]) * n_kinds + places[k, 1]
            corner = ((kind * N_RADIAL + places[j, 2]) * N_RADIAL + places[k, 2]) * N_ANGULAR
            corner += _cubic(place, ANGULAR / 2, scratch, np.int64(0))
            value = by_one = by_two = zeros_like(load_4(table, corner))
            for a in range(4):
                plain = sloped = zeros_like(value)
                for b in range(4):
                    entries = load_4(table, corner + (a * N_RADIAL + b) * N_ANGULAR)
                    plain += entries * two[_VALUES + b]
                    sloped += entries * two[_SLOPES + b]
                value += plain * one[_VALUES + a]
                by_one += plain * one[_SLOPES + a]
                by_two += sloped * one[_VALUES + a]
            store(scratch, 8, value)
            store(scratch, 12, by_one)
            store(scratch, 16, by_two)
            turn = out_one = out_two = 0.0
            for c in range(4):
                energy += scratch[8 + c] * scratch[c]
                turn += scratch[8 + c] * scratch[4 + c]
                out_one += scratch[12 + c] * scratch[c]
                out_two += scratch[16 + c] * scratch[c]
            turn_one = turn * one[_INVERSE]
            turn_two = turn * two[_INVERSE]
            for axis in range(3):
                u = one[axis]
                v = two[axis]
                one[_PULL + axis] -= out_one * u + turn_one * (v - cosine * u)
                two[_PULL + axis] -= out_two * v + turn_two * (u - cosine * v)
    return energy
