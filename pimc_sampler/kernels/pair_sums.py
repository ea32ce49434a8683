"""Sums over a list of pairs (see `neighbours`), for all beads at once.

Write D x for each pair's separation. `shifted` says, for each set of points, whether the pair's
image vector is added to it. Each kernel's derivatives are made of the same two kernels.
"""

import numpy as np

from pimc_sampler.kernels.jit import entry, helper


@helper
def _beads_last(points: np.ndarray) -> np.ndarray:
    n_beads, n_atoms, _ = points.shape
    turned = np.empty((n_atoms, 3, n_beads))
    for atom in range(n_atoms):
        for bead in range(n_beads):
            for axis in range(3):
                turned[atom, axis, bead] = points[bead, atom, axis]
    return turned


@entry
def dots(x: np.ndarray, y: np.ndarray, pairs: np.ndarray, shifted: np.ndarray) -> np.ndarray:
    """(D x)·(D y), with shape (beads, pairs)."""
    n_beads, u = len(x), _beads_last(x)
    out = np.empty((n_beads, len(pairs)))
    is_square = x.ctypes.data == y.ctypes.data and shifted[0] == shifted[1]
    v = u if is_square else _beads_last(y)
    for p in range(len(pairs)):
        i, j = np.uint64(pairs[p, 0]), np.uint64(pairs[p, 1])
        a, b, c = pairs[p, 2] * shifted[0], pairs[p, 3] * shifted[0], pairs[p, 4] * shifted[0]
        if is_square:
            for k in range(n_beads):
                dx, dy = u[i, 0, k] - u[j, 0, k] + a, u[i, 1, k] - u[j, 1, k] + b
                out[k, p] = dx * dx + dy * dy + (u[i, 2, k] - u[j, 2, k] + c) ** 2
            continue
        d, e, f = pairs[p, 2] * shifted[1], pairs[p, 3] * shifted[1], pairs[p, 4] * shifted[1]
        for k in range(n_beads):
            out[k, p] = (
                (u[i, 0, k] - u[j, 0, k] + a) * (v[i, 0, k] - v[j, 0, k] + d)
                + (u[i, 1, k] - u[j, 1, k] + b) * (v[i, 1, k] - v[j, 1, k] + e)
                + (u[i, 2, k] - u[j, 2, k] + c) * (v[i, 2, k] - v[j, 2, k] + f)
            )
    return out


@entry
def scatter(
    weights: np.ndarray, x: np.ndarray, pairs: np.ndarray, shifted: np.ndarray
) -> np.ndarray:
    """Each pair adds its weight times D x to its first atom, and takes as much from its second."""
    n_beads, n_atoms, _ = x.shape
    u, sums = _beads_last(x), np.zeros((n_atoms, 3, n_beads))
    for p in range(len(pairs)):
        i, j = np.uint64(pairs[p, 0]), np.uint64(pairs[p, 1])
        a, b, c = pairs[p, 2] * shifted[0], pairs[p, 3] * shifted[0], pairs[p, 4] * shifted[0]
        for k in range(n_beads):
            w = weights[k, p]
            dx, dy = w * (u[i, 0, k] - u[j, 0, k] + a), w * (u[i, 1, k] - u[j, 1, k] + b)
            dz = w * (u[i, 2, k] - u[j, 2, k] + c)
            sums[i, 0, k] += dx
            sums[i, 1, k] += dy
            sums[i, 2, k] += dz
            sums[j, 0, k] -= dx
            sums[j, 1, k] -= dy
            sums[j, 2, k] -= dz
    out = np.empty(x.shape)
    for bead in range(n_beads):
        for atom in range(n_atoms):
            for axis in range(3):
                out[bead, atom, axis] = sums[atom, axis, bead]
    return out


@entry
def between(pairs: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The pairs with an atom in each of two groups, which the two rows of `members` mark."""
    out, count = np.empty(pairs.shape), 0
    for p in range(len(pairs)):
        i, j = int(pairs[p, 0]), int(pairs[p, 1])
        if members[0, i] * members[1, j] + members[0, j] * members[1, i] or np.isnan(pairs[p, 2]):
            for column in range(5):
                out[count, column] = pairs[p, column]
            count += 1
    return out[:count]


@entry
def histogram(squares: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many of the roots of `squares` lie between `edges`, which rise evenly from zero."""
    counts = np.zeros(len(edges) - 1)
    for square in squares.ravel():
        place = np.sqrt(square) / edges[1]
        if place < len(counts):
            counts[int(place)] += 1
    return counts
