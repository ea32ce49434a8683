"""The part of an Ewald sum that runs over pairs.

Each function adds to the beads' `gradients`, and to their `totals`: the energy, and its slopes in
the strains xx, yy, zz, yz, xz and xy.
"""

import math
from typing import NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import helper, in_place
from pimc_sampler._jit.simd import load_4, polynomial, root, store, unless_negative, zeros_like
from pimc_sampler.forces.ewald.window import SMOOTH, SMOOTH_SLOPE

# Rows of `sites`. The last gives the next site of the same molecule, or 0 if there is none.
CHARGE, MOLECULE, NEXT = range(3)
N_TOTALS = 7
# So many pairs stay in the processor's nearest cache while all beads pass over them.
_CHUNK = 256


class Lattice(NamedTuple):
    # The edges as rows, and the reciprocal ones.
    cell: np.ndarray
    dual: np.ndarray
    volume: float
    cutoff: float


@helper
def add_close_pairs(
    points: np.ndarray,
    cutoff: float,
    pairs: np.ndarray,
    sites: np.ndarray,
    gradients: np.ndarray,
    totals: np.ndarray,
) -> None:
    """The short part, for sites of different molecules. Four beads go through together."""
    n_beads, n_sites, _ = points.shape
    n_groups = (n_beads + 3) // 4
    unit = 1 / cutoff
    places = np.empty((n_groups, n_sites, 3, 4))
    sums = np.zeros((n_groups, n_sites, 3, 4))
    group_totals = np.zeros((n_groups, N_TOTALS, 4))
    for bead in range(4 * n_groups):
        source = points[min(bead, n_beads - 1)]
        for site in range(n_sites):
            for axis in range(3):
                places[bead // 4, site, axis, bead % 4] = source[site, axis] * unit
    ends = np.empty((_CHUNK, 2), np.int64)
    terms = np.empty((_CHUNK, 4))
    count = 0
    for p in range(len(pairs)):
        i = int(pairs[p, 0])
        j = int(pairs[p, 1])
        ends[count, 0] = 12 * i
        ends[count, 1] = 12 * j
        for axis in range(3):
            terms[count, axis] = pairs[p, 2 + axis] * unit
        terms[count, 3] = sites[CHARGE, i] * sites[CHARGE, j]
        count += sites[MOLECULE, i] != sites[MOLECULE, j] or math.isnan(pairs[p, 2])
        if count == _CHUNK or p == len(pairs) - 1:
            for group in range(n_groups):
                _four_beads(places[group], ends, terms, count, sums[group], group_totals[group])
            count = 0
    for bead in range(n_beads):
        for k in range(N_TOTALS):
            totals[bead, k] += group_totals[bead // 4, k, bead % 4] * unit
        for site in range(n_sites):
            for axis in range(3):
                gradients[bead, site, axis] += sums[bead // 4, site, axis, bead % 4] * unit**2


@in_place
def _four_beads(
    places: np.ndarray,
    ends: np.ndarray,
    terms: np.ndarray,
    count: int,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    energy = xx = yy = zz = yz = xz = xy = zeros_like(load_4(totals, 0))
    for p in range(count):
        i = ends[p, 0]
        j = ends[p, 1]
        product = terms[p, 3]
        x = load_4(places, i) - load_4(places, j) + terms[p, 0]
        y = load_4(places, i + 4) - load_4(places, j + 4) + terms[p, 1]
        z = load_4(places, i + 8) - load_4(places, j + 8) + terms[p, 2]
        square = x * x + y * y + z * z
        inverse = 1.0 / root(square)
        u = 1.0 - square
        energy += product * unless_negative(u, inverse - polynomial(u, SMOOTH))
        slope = 2.0 * polynomial(u, SMOOTH_SLOPE) - inverse * inverse * inverse
        slope = product * unless_negative(u, slope)
        gx = slope * x
        gy = slope * y
        gz = slope * z
        xx = xx + gx * x
        yy = yy + gy * y
        zz = zz + gz * z
        yz = yz + gy * z
        xz = xz + gx * z
        xy = xy + gx * y
        store(sums, i, load_4(sums, i) + gx)
        store(sums, i + 4, load_4(sums, i + 4) + gy)
        store(sums, i + 8, load_4(sums, i + 8) + gz)
        store(sums, j, load_4(sums, j) - gx)
        store(sums, j + 4, load_4(sums, j + 4) - gy)
        store(sums, j + 8, load_4(sums, j + 8) - gz)
    for k, total in enumerate((energy, xx, yy, zz, yz, xz, xy)):
        store(totals, 4 * k, load_4(totals, 4 * k) + total)


@in_place
def remove_own_molecules(
    x: np.ndarray, lattice: Lattice, sites: np.ndarray, gradient: np.ndarray, totals: np.ndarray
) -> None:
    """For one bead: the smooth part between a site and itself, or its own molecule's others."""
    cell, dual, _, cutoff = lattice
    for i in range(len(x)):
        totals[0] -= sites[CHARGE, i] ** 2 * polynomial(1.0, SMOOTH) / (2 * cutoff)
        j = int(sites[NEXT, i])
        while j:
            a = x[i, 0] - x[j, 0]
            b = x[i, 1] - x[j, 1]
            c = x[i, 2] - x[j, 2]
            for k in range(3):
                image = np.rint(a * dual[k, 0] + b * dual[k, 1] + c * dual[k, 2])
                a = a - image * cell[k, 0]
                b = b - image * cell[k, 1]
                c = c - image * cell[k, 2]
            square = (a * a + b * b + c * c) / cutoff**2
            if square < 1:
                value = polynomial(1 - square, SMOOTH)
                slope = 2 * polynomial(1 - square, SMOOTH_SLOPE)
            else:
                value = 1 / math.sqrt(square)
                slope = value**3
            product = sites[CHARGE, i] * sites[CHARGE, j] / cutoff
            totals[0] -= product * value
            slope *= product / cutoff**2
            for axis, gap in enumerate((a, b, c)):
                gradient[i, axis] += slope * gap
                gradient[j, axis] -= slope * gap
            for k, term in enumerate((a * a, b * b, c * c, b * c, a * c, a * b)):
                totals[1 + k] += slope * term
            j = int(sites[NEXT, j])
