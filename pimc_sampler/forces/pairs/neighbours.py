"""The pairs of atoms that are close on any bead, in a time linear in the number of atoms.

A pair is a row: two atoms, and the vector to add to their separation, which picks one periodic
image. The list is made afresh for each ring, so there is no state to go stale.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, helper, in_place

# A box so small that a pair would meet this many images along an axis has collapsed.
_MOST_IMAGES = 4


@entry
def neighbours(points: np.ndarray, cell: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """List the close pairs among `points` of shape (beads, atoms, 3). A zero `cell` is none."""
    # For positions that are not finite, the list is one pair whose separation is NaN.
    n_beads, n_atoms, _ = points.shape
    if reach[0] == math.inf:
        return _all_pairs(n_atoms)
    centres = np.zeros((n_atoms, 3))
    radii = np.zeros(n_atoms)
    for bead in range(n_beads):
        for atom in range(n_atoms):
            for axis in range(3):
                centres[atom, axis] += points[bead, atom, axis] / n_beads
    for bead in range(n_beads):
        for atom in range(n_atoms):
            square = 0.0
            for axis in range(3):
                square += (points[bead, atom, axis] - centres[atom, axis]) ** 2
            radii[atom] = max(radii[atom], math.sqrt(square)) if square < 1e200 else math.inf
    if not radii.sum() + reach[0] < math.inf:
        return _no_list()
    if radii.max() <= reach[0] / 2:  # the rings are small, so one search serves all beads
        return _search(centres, radii, cell, reach[0])
    return _bead_by_bead(points, cell, reach[0])


@helper
def _no_list() -> np.ndarray:
    pairs = np.full((1, 5), math.nan)
    pairs[0, 0] = 0.0
    pairs[0, 1] = 1.0
    return pairs


@helper
def _all_pairs(n_atoms: int) -> np.ndarray:
    pairs = np.zeros((n_atoms * (n_atoms - 1) // 2, 5))
    count = 0
    for first in range(n_atoms):
        for second in range(first):
            pairs[count, 0] = first
            pairs[count, 1] = second
            count = count + 1
    return pairs


@helper
def _with_room(pairs: np.ndarray, count: int, needed: int) -> np.ndarray:
    if count + needed <= len(pairs):
        return pairs
    larger = np.empty((2 * count + needed, 5))
    for row in range(count):
        for column in range(5):
            larger[row, column] = pairs[row, column]
    return larger


@helper
def _bead_by_bead(points: np.ndarray, cell: np.ndarray, reach: float) -> np.ndarray:
    """List close pairs for each bead in turn, each pair for the first bead on which it is close."""
    pairs = np.empty((0, 5))
    count = 0
    radii = np.zeros(points.shape[1])
    for bead in range(len(points)):
        found = _search(points[bead], radii, cell, reach * (1 + 1e-6))
        pairs = _with_room(pairs, count, len(found))
        for row in found:
            earlier = 0
            while earlier <= bead and _square(points[earlier], row) >= reach**2:
                earlier += 1
            if earlier == bead or math.isnan(row[2]):
                for column in range(5):
                    pairs[count, column] = row[column]
                count += 1
    return pairs[:count]


@helper
def _square(x: np.ndarray, row: np.ndarray) -> float:
    total = 0.0
    for axis in range(3):
        total += (x[int(row[0]), axis] - x[int(row[1]), axis] + row[2 + axis]) ** 2
    return total


@helper
def _frame(centres: np.ndarray, cell: np.ndarray, longest: float) -> tuple[np.ndarray, ...]:
    """A cell, its origin and its reciprocal vectors. Free atoms get one too large to matter."""
    cell = cell.copy()
    origin = np.zeros(3)
    if not cell.any():
        for axis in range(3):
            origin[axis] = centres[:, axis].min() - longest
            cell[axis, axis] = 1.001 * (centres[:, axis].max() + longest - origin[axis])
    return cell, origin, reciprocal(cell)[0]


@helper
def reciprocal(cell: np.ndarray) -> tuple[np.ndarray, float]:
    """The rows whose products with a point are its fractional coordinates, and the volume."""
    dual = np.empty((3, 3))
    for k in range(3):
        u = cell[(k + 1) % 3]
        v = cell[(k + 2) % 3]
        for axis in range(3):
            a = (axis + 1) % 3
            b = (axis + 2) % 3
            dual[k, axis] = u[a] * v[b] - u[b] * v[a]
    volume = cell[0, 0] * dual[0, 0] + cell[0, 1] * dual[0, 1] + cell[0, 2] * dual[0, 2]
    return dual / volume, abs(volume)


@helper
def _binned(
    centres: np.ndarray, cell: np.ndarray, origin: np.ndarray, dual: np.ndarray, bins: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The atoms in the order of their bins, where each bin starts, and their cells' corners."""
    n_atoms = len(centres)
    corners = np.zeros((n_atoms, 3))
    places = np.zeros(n_atoms, np.int64)
    starts = np.zeros(bins[0] * bins[1] * bins[2] + 2, np.int64)
    for atom in range(n_atoms):
        for k in range(3):
            fraction = 0.0
            for axis in range(3):
                fraction += dual[k, axis] * (centres[atom, axis] - origin[axis])
            whole = np.floor(fraction)
            own = min(max(int((fraction - whole) * bins[k]), 0), bins[k] - 1)
            places[atom] = places[atom] * bins[k] + own
            for axis in range(3):
                corners[atom, axis] += whole * cell[k, axis]
        starts[places[atom] + 2] += 1
    for place in range(2, len(starts)):
        starts[place] += starts[place - 1]
    order = np.empty(n_atoms, np.int64)
    for atom in range(n_atoms):
        order[starts[places[atom] + 1]] = atom
        starts[places[atom] + 1] += 1
    return order, starts, corners


@helper
def _search(centres: np.ndarray, radii: np.ndarray, cell: np.ndarray, reach: float) -> np.ndarray:
    """The pairs of spheres whose surfaces are within `reach`, from a grid of bins."""
    n_atoms = len(centres)
    longest = reach + 2 * radii.max()
    cell, origin, dual = _frame(centres, cell, longest)
    bins = np.empty(3, np.int64)
    spans = np.empty(3, np.int64)
    for k in range(3):
        room = 1 / (longest * math.sqrt(dual[k, 0] ** 2 + dual[k, 1] ** 2 + dual[k, 2] ** 2))
        if not room * _MOST_IMAGES >= 1:
            return _no_list()
        bins[k] = max(int(min(room, 1e5)), 1)
        spans[k] = math.ceil(1 / min(room, 1.0))
    while bins[0] * bins[1] * bins[2] > n_atoms:
        bins[np.argmax(bins)] //= 2
    order, starts, corners = _binned(centres, cell, origin, dual, bins)
    spheres = np.empty((4, n_atoms))
    for rank, atom in enumerate(order):
        spheres[3, rank] = radii[atom]
        for axis in range(3):
            spheres[axis, rank] = centres[atom, axis] - corners[atom, axis]

    pairs = np.empty((48 * n_atoms, 5))
    count = 0
    image = np.empty(3)
    gaps = np.empty(n_atoms)
    close = np.empty(n_atoms + 1, np.int64)
    sides = 2 * spans + 1
    n_offsets = sides[0] * sides[1] * sides[2]
    for place in range(len(starts) - 2):
        # Half of the offsets, from the middle one on, meet each pair once.
        for offset in range(n_offsets // 2, n_offsets):
            other = _offset_bin(place, offset, bins, spans, cell, image)
            for i in range(starts[place], starts[place + 1]):
                first = i + 1 if offset == n_offsets // 2 else starts[other]
                span = first, starts[other + 1]
                n_close = _close_ones(spheres, i, span, image, reach, (gaps, close))
                if count + n_close > len(pairs):
                    pairs = _with_room(pairs, count, n_close)
                for number in range(n_close):
                    a = order[i]
                    b = order[close[number]]
                    pairs[count, 0] = a
                    pairs[count, 1] = b
                    for axis in range(3):
                        pairs[count, 2 + axis] = corners[b, axis] - corners[a, axis] - image[axis]
                    count += a != b
    return pairs[:count]


@in_place
def _offset_bin(
    place: int, step: int, bins: np.ndarray, spans: np.ndarray, cell: np.ndarray, image: np.ndarray
) -> int:
    """The bin at that offset from `place`. The lattice vector to its image goes in `image`."""
    other = 0
    stride = 1
    image[0] = image[1] = image[2] = 0.0
    for k in (2, 1, 0):
        side = 2 * spans[k] + 1
        along = place % bins[k] + step % side - spans[k]
        other += along % bins[k] * stride
        for axis in range(3):
            image[axis] += along // bins[k] * cell[k, axis]
        place = place // bins[k]
        step = step // side
        stride = stride * bins[k]
    return other


@in_place
def _close_ones(
    spheres: np.ndarray,
    i: int,
    span: tuple[int, int],
    image: np.ndarray,
    reach: float,
    room: tuple[np.ndarray, np.ndarray],
) -> int:
    """Two loops without branches: the first vectorises, and the second cannot be mispredicted."""
    first, end = span
    gaps, close = room
    x = spheres[0, i] - image[0]
    y = spheres[1, i] - image[1]
    z = spheres[2, i] - image[2]
    xs = spheres[0, first:end]
    ys = spheres[1, first:end]
    zs = spheres[2, first:end]
    radii = spheres[3, first:end]
    own = reach + spheres[3, i]
    count = 0
    for j in range(len(xs)):
        gaps[j] = (x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2 - (own + radii[j]) ** 2
    for j in range(len(xs)):
        close[count] = first + j
        count += gaps[j] < 0
    return count
