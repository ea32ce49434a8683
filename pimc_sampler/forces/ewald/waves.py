"""The part of an Ewald sum that runs over wave vectors. See `close_pairs` for the results.

A wave's phase is a product of three, one for each edge of the cell, with the orders h, k and l.
Waves with one h and k form a column, in which l and -l share a row and all their products. Eight
sites go through together.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import helper, in_place
from pimc_sampler._jit.simd import load_8, store, zeros_like
from pimc_sampler.forces.ewald.close_pairs import Lattice
from pimc_sampler.forces.ewald.window import LARGEST_SQUARE, transform
from pimc_sampler.numerics.vector_math import sin_cos


@helper
def add_waves(
    points: np.ndarray,
    lattice: Lattice,
    charges: np.ndarray,
    gradients: np.ndarray,
    totals: np.ndarray,
) -> None:
    cell, dual, volume, cutoff = lattice
    n_groups = (len(charges) + 7) // 8
    highest = np.empty(3, np.int64)
    for k in range(3):
        edge = math.sqrt(cell[k, 0] ** 2 + cell[k, 1] ** 2 + cell[k, 2] ** 2)
        highest[k] = max(int(math.sqrt(LARGEST_SQUARE) * edge / (2 * math.pi * cutoff)), 1)
    columns, weights = _waves(dual, volume, cutoff, highest)
    # For each group of sites, edge and order: the cosines and the sines.
    phases = np.zeros((n_groups, 3, max(highest[0], highest[1], highest[2]) + 1, 2, 8))
    sums = np.zeros((len(weights), 4, 8))
    pulls = np.empty((len(weights), 8))
    slopes = np.empty(24)
    for bead in range(len(points)):
        _fill_phases(points[bead], dual, charges, highest, phases)
        for group in range(n_groups):
            _add_sites(phases[group], columns, sums)
        _weigh(columns, weights, sums, pulls, totals[bead])
        for group in range(n_groups):
            _pull_on_sites(phases[group], columns, pulls, slopes)
            for site in range(8 * group, min(8 * group + 8, len(charges))):
                for k in range(3):
                    slope = 2 * math.pi * slopes[8 * k + site % 8]
                    for axis in range(3):
                        gradients[bead, site, axis] += slope * dual[k, axis]


@helper
def _waves(
    dual: np.ndarray, volume: float, cutoff: float, highest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """List each column's h, k and length, and each wave's share of the totals by row and ±l."""
    most = (highest[0] + 1) * (2 * highest[1] + 1)
    columns = np.empty((most, 3), np.int64)
    weights = np.zeros((most * (highest[2] + 1), 2, 7))
    n_columns = first = 0
    for h in range(highest[0] + 1):
        for k in range(-highest[1] if h else 0, highest[1] + 1):
            length = 0
            for order in range(-highest[2], highest[2] + 1):
                x = 2 * math.pi * (h * dual[0, 0] + k * dual[1, 0] + order * dual[2, 0])
                y = 2 * math.pi * (h * dual[0, 1] + k * dual[1, 1] + order * dual[2, 1])
                z = 2 * math.pi * (h * dual[0, 2] + k * dual[1, 2] + order * dual[2, 2])
                square = x * x + y * y + z * z
                if square * cutoff**2 >= LARGEST_SQUARE or (h == 0 and k == 0 and order <= 0):
                    continue
                value, slope = transform(square * cutoff**2)
                factor = 4 * math.pi / (volume * square)
                length = max(length, abs(order) + 1)
                weight = factor * value
                rise = 2 * factor * (value / square - slope * cutoff**2)
                row = weights[first + abs(order), int(order < 0)]
                row[0] = weight
                for place, term in enumerate((x * x, y * y, z * z, y * z, x * z, x * y)):
                    row[1 + place] = rise * term - weight * (place < 3)
            columns[n_columns, 0] = h
            columns[n_columns, 1] = k
            columns[n_columns, 2] = length
            n_columns = n_columns + (length > 0)
            first = first + length
    return columns[:n_columns], weights[:first]


@in_place
def _fill_phases(
    x: np.ndarray, dual: np.ndarray, charges: np.ndarray, highest: np.ndarray, phases: np.ndarray
) -> None:
    """Fill in the phase factors along each edge. Those along the first are times the charge."""
    for group in range(len(phases)):
        for k in range(3):
            table = phases[group, k]
            for site in range(8 * group, min(8 * group + 8, len(x))):
                turns = x[site, 0] * dual[k, 0] + x[site, 1] * dual[k, 1] + x[site, 2] * dual[k, 2]
                table[0, 0, site % 8] = 1.0 if k else charges[site]
                table[1, 0, site % 8] = 2 * math.pi * (turns - np.rint(turns))
            for lane in range(8):
                table[1, 1, lane], table[1, 0, lane] = sin_cos(table[1, 0, lane])
            real = load_8(table, 0)
            imaginary = load_8(table, 8)
            cosine = load_8(table, 16)
            sine = load_8(table, 24)
            for order in range(1, highest[k] + 1):
                real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
                store(table, 16 * order, real)
                store(table, 16 * order + 8, imaginary)


@in_place
def _add_sites(phases: np.ndarray, columns: np.ndarray, sums: np.ndarray) -> None:
    first = phases[0]
    second = phases[1]
    third = phases[2]
    row = 0
    for column in range(len(columns)):
        h = 16 * columns[column, 0]
        k = 16 * columns[column, 1]
        a = load_8(first, h)
        b = load_8(first, h + 8)
        c = load_8(second, abs(k))
        d = load_8(second, abs(k) + 8) * (-1.0 if k < 0 else 1.0)
        real = a * c - b * d
        imaginary = a * d + b * c
        for order in range(columns[column, 2]):
            cosine = load_8(third, 16 * order)
            sine = load_8(third, 16 * order + 8)
            store(sums, row, load_8(sums, row) + real * cosine)
            store(sums, row + 8, load_8(sums, row + 8) + imaginary * sine)
            store(sums, row + 16, load_8(sums, row + 16) + imaginary * cosine)
            store(sums, row + 24, load_8(sums, row + 24) + real * sine)
            row += 32


@in_place
def _weigh(
    columns: np.ndarray, weights: np.ndarray, sums: np.ndarray, pulls: np.ndarray, out: np.ndarray
) -> None:
    """Turn `sums`, which are cleared, into the energy's slopes in them, and those times l."""
    row = 0
    for column in range(len(columns)):
        for order in range(columns[column, 2]):
            pull = pulls[row]
            for k in range(4):
                total = 0.0
                for lane in range(8):
                    total = total + sums[row, k, lane]
                    sums[row, k, lane] = 0.0
                pull[k] = total
            # The real and imaginary parts of the structure factors at l, and at -l.
            a = pull[0] - pull[1]
            b = pull[2] + pull[3]
            c = pull[0] + pull[1]
            d = pull[2] - pull[3]
            for k in range(7):
                out[k] += weights[row, 0, k] * (a * a + b * b)
                out[k] += weights[row, 1, k] * (c * c + d * d)
            up = 2 * weights[row, 0, 0]
            down = 2 * weights[row, 1, 0]
            pull[0] = up * a + down * c
            pull[1] = down * c - up * a
            pull[2] = up * b + down * d
            pull[3] = up * b - down * d
            for k in range(4):
                pull[4 + k] = order * pull[k]
            row += 1


@in_place
def _pull_on_sites(
    phases: np.ndarray, columns: np.ndarray, pulls: np.ndarray, slopes: np.ndarray
) -> None:
    """The energy's slopes in the sites' three angles."""
    first = phases[0]
    second = phases[1]
    third = phases[2]
    row = 0
    by_h = by_k = by_l = zero = zeros_like(load_8(slopes, 0))
    for column in range(len(columns)):
        x = y = turned_x = turned_y = zero
        for order in range(columns[column, 2]):
            cosine = load_8(third, 16 * order)
            sine = load_8(third, 16 * order + 8)
            pull = pulls[row]
            x = x + pull[0] * cosine + pull[3] * sine
            y = y + pull[1] * sine + pull[2] * cosine
            turned_x = turned_x + pull[7] * cosine - pull[4] * sine
            turned_y = turned_y + pull[5] * cosine - pull[6] * sine
            row += 1
        h = columns[column, 0]
        k = columns[column, 1]
        a = load_8(first, 16 * h)
        b = load_8(first, 16 * h + 8)
        c = load_8(second, 16 * abs(k))
        d = load_8(second, 16 * abs(k) + 8) * (-1.0 if k < 0 else 1.0)
        real = a * c - b * d
        imaginary = a * d + b * c
        across = real * y - imaginary * x
        by_h = by_h + float(h) * across
        by_k = by_k + float(k) * across
        by_l = by_l + real * turned_x + imaginary * turned_y
    store(slopes, 0, by_h)
    store(slopes, 8, by_k)
    store(slopes, 16, by_l)
