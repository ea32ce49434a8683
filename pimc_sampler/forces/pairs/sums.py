"""Sums over a list of pairs (see `neighbours`), for all beads at once.

Write D x for each pair's separation. `shifted` says, for each set of points, whether the pair's
image vector is added to it. Each kernel's derivatives are made of the same two kernels.
"""

import numpy as np

from pimc_sampler._jit.decorators import entry, helper, inlined


@helper
def _beads_last(points: np.ndarray) -> np.ndarray:
    n_beads, n_atoms, _ = points.shape
    turned = np.empty((n_atoms, 3, n_beads))
    for atom in range(n_atoms):
        for bead in range(n_beads):
            for axis in range(3):
                turned[atom, axis, bead] = points[bead, atom, axis]
    return turned


@helper
def _beads_first(turned: np.ndarray) -> np.ndarray:
    n_atoms, _, n_beads = turned.shape
    points = np.empty((n_beads, n_atoms, 3))
    for bead in range(n_beads):
        for atom in range(n_atoms):
            for axis in range(3):
                points[bead, atom, axis] = turned[atom, axis, bead]
    return points


@entry
def dots(x: np.ndarray, y: np.ndarray, pairs: np.ndarray, shifted: np.ndarray) -> np.ndarray:
    """(D x)·(D y), with shape (beads, pairs)."""
    n_beads = len(x)
    u = _beads_last(x)
    out = np.empty((n_beads, len(pairs)))
    is_square = x.ctypes.data == y.ctypes.data and shifted[0] == shifted[1]
    v = u if is_square else _beads_last(y)
    for p in range(len(pairs)):
        i = np.uint64(pairs[p, 0])
        j = np.uint64(pairs[p, 1])
        a = pairs[p, 2] * shifted[0]
        b = pairs[p, 3] * shifted[0]
        c = pairs[p, 4] * shifted[0]
        if is_square:
            for k in range(n_beads):
                dx = u[i, 0, k] - u[j, 0, k] + a
                dy = u[i, 1, k] - u[j, 1, k] + b
                out[k, p] = dx * dx + dy * dy + (u[i, 2, k] - u[j, 2, k] + c) ** 2
            continue
        d = pairs[p, 2] * shifted[1]
        e = pairs[p, 3] * shifted[1]
        f = pairs[p, 4] * shifted[1]
        for k in range(n_beads):
            out[k, p] = (
                (u[i, 0, k] - u[j, 0, k] + a) * (v[i, 0, k] - v[j, 0, k] + d)
                + (u[i, 1, k] - u[j, 1, k] + b) * (v[i, 1, k] - v[j, 1, k] + e)
                + (u[i, 2, k] - u[j, 2, k] + c) * (v[i, 2, k] - v[j, 2, k] + f)
            )
    return out


@entry
def scatter(pulls: np.ndarray, x: np.ndarray, pairs: np.ndarray, shifted: np.ndarray) -> np.ndarray:
    """Add each pair's weight times D x to its first atom, and take as much from its second."""
    n_beads, n_atoms, _ = x.shape
    u = _beads_last(x)
    sums = np.zeros((n_atoms, 3, n_beads))
    for p in range(len(pairs)):
        i = np.uint64(pairs[p, 0])
        j = np.uint64(pairs[p, 1])
        a = pairs[p, 2] * shifted[0]
        b = pairs[p, 3] * shifted[0]
        c = pairs[p, 4] * shifted[0]
        for k in range(n_beads):
            w = pulls[k, p]
            dx = w * (u[i, 0, k] - u[j, 0, k] + a)
            dy = w * (u[i, 1, k] - u[j, 1, k] + b)
            dz = w * (u[i, 2, k] - u[j, 2, k] + c)
            sums[i, 0, k] += dx
            sums[i, 1, k] += dy
            sums[i, 2, k] += dz
            sums[j, 0, k] -= dx
            sums[j, 1, k] -= dy
            sums[j, 2, k] -= dz
    return _beads_first(sums)


@entry
def dots_in_cell(x: np.ndarray, y: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Do as `dots`, where the last three points are the cell's edges, and images count in those."""
    n_beads = len(x)
    u = _beads_last(x)
    v = _beads_last(y)
    out = np.empty((n_beads, len(pairs)))
    gaps = np.empty((2, 3, n_beads))
    is_square = x.ctypes.data == y.ctypes.data
    first = gaps[0]
    second = gaps[0 if is_square else 1]
    for p in range(len(pairs)):
        _separate(u, pairs[p], first)
        if not is_square:
            _separate(v, pairs[p], second)
        for k in range(n_beads):
            in_plane = first[0, k] * second[0, k] + first[1, k] * second[1, k]
            out[k, p] = in_plane + first[2, k] * second[2, k]
    return out


@entry
def scatter_in_cell(weights: np.ndarray, x: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Do as `scatter`, for the points and pairs of `dots_in_cell`."""
    n_beads, n_points, _ = x.shape
    u = _beads_last(x)
    sums = np.zeros((n_points, 3, n_beads))
    gap = np.empty((3, n_beads))
    for p in range(len(pairs)):
        _separate(u, pairs[p], gap)
        i = np.uint64(pairs[p, 0])
        j = np.uint64(pairs[p, 1])
        for axis in range(3):
            for k in range(n_beads):
                gap[axis, k] *= weights[k, p]
                sums[i, axis, k] += gap[axis, k]
                sums[j, axis, k] -= gap[axis, k]
        for edge in range(3):
            for axis in range(3 if pairs[p, 2 + edge] else 0):
                for k in range(n_beads):
                    sums[n_points - 3 + edge, axis, k] += pairs[p, 2 + edge] * gap[axis, k]
    return _beads_first(sums)


@inlined
def _separate(u: np.ndarray, pair: np.ndarray, gap: np.ndarray) -> None:
    i = np.uint64(pair[0])
    j = np.uint64(pair[1])
    a = pair[2]
    b = pair[3]
    c = pair[4]
    for axis in range(3):
        for k in range(u.shape[2]):
            image = a * u[-3, axis, k] + b * u[-2, axis, k] + c * u[-1, axis, k]
            gap[axis, k] = u[i, axis, k] - u[j, axis, k] + image


@entry
def counted_in_edges(pairs: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Give the pairs with each image as three whole numbers. `inverse` is the cell's inverse."""
    out = pairs.copy()
    for p in range(len(pairs)):
        a = pairs[p, 2]
        b = pairs[p, 3]
        c = pairs[p, 4]
        for k in range(3):
            out[p, 2 + k] = np.rint(a * inverse[0, k] + b * inverse[1, k] + c * inverse[2, k])
    return out


@entry
def apart(pairs: np.ndarray, molecules: np.ndarray) -> np.ndarray:
    """The pairs whose atoms are in different molecules."""
    out = np.empty(pairs.shape)
    count = 0
    for p in range(len(pairs)):
        for column in range(5):
            out[count, column] = pairs[p, column]
        count += molecules[int(pairs[p, 0])] != molecules[int(pairs[p, 1])] or np.isnan(pairs[p, 2])
    return out[:count]


@entry
def between(pairs: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The pairs with an atom in each of two groups, which the two rows of `members` mark."""
    out = np.empty(pairs.shape)
    count = 0
    for p in range(len(pairs)):
        i = int(pairs[p, 0])
        j = int(pairs[p, 1])
        if members[0, i] * members[1, j] + members[0, j] * members[1, i] or np.isnan(pairs[p, 2]):
            for column in range(5):
                out[count, column] = pairs[p, column]
            count += 1
    return out[:count]


@entry
def histogram(squares: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Count the roots of `squares` between `edges`, which rise evenly from zero."""
    counts = np.zeros(len(edges) - 1)
    for square in squares.ravel():
        place = np.sqrt(square) / edges[1]
        if place < len(counts):
            counts[int(place)] += 1
    return counts
