"""The loops along a ring that a change of its kinks needs. See `instantons` for the roots."""

import math
from typing import NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import entry_in_place, in_place
from pimc_sampler._jit.signatures import Floats1, Floats2, Floats3, Integers
from pimc_sampler.numerics.vector_math import nearest_whole

# Below this, a product of links has no effect beside 1.
_FORGOTTEN = 1e-17


class Links(NamedTuple):
    # Link j, which leads from bead j to the next, has the root `roots[rows[j]]`.
    rows: Integers
    roots: Floats3
    inverse_roots: Floats3
    # Room for one vector.
    room: Floats1


@entry_in_place
def nearest_sites(beads: Floats2, sites: Floats2, period: Floats1, out: Integers) -> None:
    for j in range(len(beads)):
        least = math.inf
        for site in range(len(sites)):
            distance = 0.0
            for c in range(len(period)):
                offset = beads[j, c] - sites[site, c]
                if period[c] < math.inf:
                    offset -= period[c] * nearest_whole(offset / period[c])
                distance += offset * offset
            if distance < least:
                least = distance
                out[j] = site


@in_place
def _times(matrix: np.ndarray, vector: np.ndarray, row: int) -> float:
    total = 0.0
    for c in range(len(vector)):
        total += matrix[row, c] * vector[c]
    return total


@entry_in_place
def to_noise(links: Links, displacements: Floats2, noise: Floats2) -> None:
    """Turn displacements u into a normal vector for each link, by ξ = u'/B - B u."""
    n_beads, width = noise.shape
    for j in range(n_beads):
        row = links.rows[j]
        following = displacements[j + 1 if j + 1 < n_beads else 0]
        for c in range(width):
            reached = _times(links.inverse_roots[row], following, c)
            noise[j, c] = reached - _times(links.roots[row], displacements[j], c)


@in_place
def _advance(links: Links, j: int, noise: np.ndarray, vector: np.ndarray) -> None:
    root = links.roots[links.rows[j]]
    for c in range(len(vector)):
        links.room[c] = _times(root, vector, c) + noise[c]
    for c in range(len(vector)):
        vector[c] = _times(root, links.room, c)


@entry_in_place
def from_noise(links: Links, noise: Floats2, first: Floats1, displacements: Floats2) -> None:
    """Go once round from the displacement `first`, which becomes the one that is reached."""
    for j in range(len(noise)):
        for c in range(len(first)):
            displacements[j, c] = first[c]
        _advance(links, j, noise[j], first)


@entry_in_place
def fade(links: Links, zeros: Floats1, vectors: Floats2) -> None:
    """Replace each row by what is left of it after one round of the ring without noise."""
    for vector in vectors:
        for j in range(len(links.rows)):
            _advance(links, j, zeros, vector)
            size = 0.0
            for c in range(len(vector)):
                size += abs(vector[c])
            if size < _FORGOTTEN:
                break
