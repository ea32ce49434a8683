"""Least squares for a `SplineModel`, on the forces of some rings."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pimc_sampler.forces.learned.basis import N_PAIR, PAIR_INTERVALS, Basis, pair_slopes
from pimc_sampler.forces.learned.kernel import N_ANGULAR, N_RADIAL, RADIAL
from pimc_sampler.forces.learned.model import SplineModel, pairs_within

# Pair terms reach a typical atom's so many nearest neighbours, and lie between these lengths, in Å.
_NEIGHBOURS = 48
_CUTOFFS = (4.0, 6.0)
# Three-body terms reach the first shell, which ends this far beyond the nearest neighbour. That is
# at least as far as a hydrogen bond, in Å.
_FIRST_SHELL = 1.35
_LEAST_REACH = 2.3
# The three-body coefficients with the most data are fitted. More would make the solution slow.
_MOST_COEFFICIENTS = 1600
# The weight of a ring's mean force, beside that of each bead's difference from it. The true force
# on a contracted ring mends the first, and nothing mends the second.
_MEAN_WEIGHT = 0.3
# The strengths of the prior among which held-out rings choose, relative to the data's.
_STRENGTHS = 10.0 ** np.arange(-8.0, 1.0)
# The factor by which a stronger prior may raise the squared error.
_AS_WELL = 1.05
# And that by which fewer terms may.
_WITHOUT = 1.25
# Within the prior: that of a three-body term's size, beside that of the splines' roughness.
_SHRINKAGE = 0.1
# Closer than any data, a wall rises by so many kT within this share of the distance.
_WALL = 100.0
_WALL_WIDTH = 0.3
_TABLE_ROWS = 1024
_ATOMS_AT_ONCE = 128
# The forces on so many atoms of a structure are data enough, and bound the fit's time and memory.
_MOST_ATOMS = 700
# Of each kind, so many are among them at least.
_FEWEST_OF_A_KIND = 24


class Sample(NamedTuple):
    """Some beads of one ring, with all atoms."""

    points: np.ndarray
    forces: np.ndarray
    lattice: np.ndarray


def fit(
    kinds: np.ndarray, samples: Sequence[Sample], weights: np.ndarray, kT: float, angstrom: float
) -> SplineModel:
    """`weights` has one for the force on each atom. It needs two samples or more."""
    model = SplineModel(kinds)
    _choose_ranges(model, samples[-1], angstrom)
    atoms = _fitted_atoms(kinds, weights, samples[-1].points[0])
    basis = Basis(model, atoms)
    pairs = np.unique(basis.pair_columns.reshape(-1, N_PAIR), axis=0)[:, :PAIR_INTERVALS]
    triples = _with_most_data(basis, samples)
    columns = np.concatenate([pairs, triples], axis=None)
    halves = [_normal_equations(basis, samples[i::2], columns, weights, atoms) for i in range(2)]
    coefficients = np.zeros(basis.size)
    problem = _Problem(halves, _prior(len(pairs), len(triples)))
    used = _drop_needless(model, problem, pairs.size, basis.kinds_of(triples.ravel()))
    coefficients[columns[used]] = problem.solution(halves[0] + halves[1], used)
    model.triple_table = coefficients[basis.triple_columns].reshape(-1, N_RADIAL**2, N_ANGULAR)
    by_pair = coefficients[basis.pair_columns].reshape(-1, N_PAIR)
    curves = zip(by_pair, basis.closest.ravel(), strict=True)
    model.pair_table = np.array([_tabulated(*x, model.cutoff, kT) for x in curves])
    return model


def _choose_ranges(model: SplineModel, sample: Sample, angstrom: float) -> None:
    positions = sample.points.mean(axis=0)
    shortest, longest = np.multiply(_CUTOFFS, angstrom)
    pairs = pairs_within(positions[None], sample.lattice, longest)
    if not np.isfinite(pairs).all():
        raise linalg.LinAlgError("the cell is too thin for a list of neighbours")
    ends = pairs[:, :2].astype(int)
    distances = np.linalg.norm(positions[ends[:, 0]] - positions[ends[:, 1]] + pairs[:, 2:], axis=1)
    enough = np.append(np.sort(distances), longest)[: _NEIGHBOURS * len(positions) // 2][-1]
    model.cutoff = float(max(enough, shortest))
    nearest = np.full(len(positions), model.cutoff)
    np.minimum.at(nearest, ends, distances[:, None])
    typical = np.array([np.median(nearest[model.kinds == k]) for k in range(model.n_kinds)])
    shells = _FIRST_SHELL * (typical[:, None] + typical) / 2
    model.reaches = np.clip(shells, _LEAST_REACH * angstrom, model.cutoff)


def _with_most_data(basis: Basis, samples: Sequence[Sample]) -> np.ndarray:
    """Three-body columns, in rows that span the angle. All vanish at their reach."""
    support = np.zeros(basis.size)
    for points, _, lattice in samples:
        gradient = basis.gradient(points[0], lattice)
        support += np.bincount(gradient.indices, gradient.data**2, basis.size)
    rows = np.unique(basis.triple_columns[:, :, :, :RADIAL, :RADIAL].reshape(-1, N_ANGULAR), axis=0)
    totals = support[rows].sum(axis=1)
    best = np.argsort(-totals, kind="stable")[: _MOST_COEFFICIENTS // N_ANGULAR]
    return rows[np.sort(best[totals[best] > 1e-6 * totals.max()])]


def _fitted_atoms(kinds: np.ndarray, weights: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Pick the atoms to fit: a ball round one of the rarest kind, with no kind left out."""
    # The fewest terms reach out of a ball.
    atoms = np.flatnonzero(weights)
    rarest = atoms[np.argmin(np.bincount(kinds[atoms])[kinds[atoms]])]
    atoms = atoms[np.argsort(np.linalg.norm(positions[atoms] - positions[rarest], axis=1))]
    turns = np.zeros(len(atoms))
    for kind in np.unique(kinds):
        is_kind = kinds[atoms] == kind
        turns[is_kind] = np.arange(is_kind.sum())
    return np.sort(atoms[np.argsort(turns >= _FEWEST_OF_A_KIND, kind="stable")[:_MOST_ATOMS]])


def _normal_equations(
    basis: Basis,
    samples: Sequence[Sample],
    columns: np.ndarray,
    weights: np.ndarray,
    atoms: np.ndarray,
) -> np.ndarray:
    """The Gram matrix of the columns, with the forces on those atoms as one more."""
    gram = np.zeros((len(columns) + 1,) * 2)
    chosen = (3 * atoms[:, None] + np.arange(3)).ravel()
    weights = np.repeat(weights, 3)[chosen]
    for points, forces, lattice in samples:
        designs = (basis.gradient(x, lattice)[chosen][:, columns] for x in points)
        targets = (-x.reshape(-1, 1)[chosen] for x in forces)
        beads = [sparse.hstack(x, "csr") for x in zip(designs, targets, strict=True)]
        for rows in np.array_split(np.arange(len(chosen)), -(-len(atoms) // _ATOMS_AT_ONCE)):
            block = np.array([bead[rows].toarray() for bead in beads])
            block -= (1 - _MEAN_WEIGHT) * block.mean(axis=0)
            block *= weights[rows, None]
            block = block.reshape(-1, len(gram))
            gram += block.T @ block
    return gram


def _prior(n_pairs: int, n_triples: int) -> np.ndarray:
    """Make the prior: beyond the data a pair's force goes straight on, a triple's levels off."""
    rough = np.diff(np.eye(N_PAIR), 3, axis=0)[:, :PAIR_INTERVALS]
    uneven = np.diff(np.eye(N_ANGULAR), axis=0)
    triple = uneven.T @ uneven + _SHRINKAGE * np.eye(N_ANGULAR)
    return linalg.block_diag(*[rough.T @ rough] * n_pairs, *[_SHRINKAGE * triple] * n_triples)


class _Problem:
    """The prior's strength is the one at which each half of the data best predicts the other."""

    def __init__(self, halves: list[np.ndarray], prior: np.ndarray) -> None:
        self._halves = halves
        self.everything = np.ones(len(prior), dtype=bool)
        self._prior = prior * np.trace((halves[0] + halves[1])[:-1, :-1]) / len(prior)
        misses = []
        for self._strength in _STRENGTHS:
            misses.append(self.miss(self.everything))
        # Of those that do about as well, the strongest is the tamest where there are no data.
        self._strength = _STRENGTHS[np.array(misses) <= _AS_WELL * abs(min(misses))].max()

    def solution(self, gram: np.ndarray, used: np.ndarray) -> np.ndarray:
        matrix = (gram[:-1, :-1] + self._strength * self._prior)[np.ix_(used, used)]
        return linalg.cho_solve(linalg.cho_factor(matrix), gram[:-1, -1][used])

    def miss(self, used: np.ndarray) -> float:
        total = 0.0
        vector = np.append(np.zeros(len(used)), -1.0)
        for fitted, held_out in (self._halves, self._halves[::-1]):
            vector[:-1][used] = self.solution(fitted, used)
            total += vector @ held_out @ vector
        return float(total)


def _drop_needless(
    model: SplineModel, problem: _Problem, n_pairs: int, kinds: np.ndarray
) -> np.ndarray:
    """Drop the slow three-body terms of two kinds that help little. Give the columns left."""
    # `kinds` has the centre's and the neighbours' for each such column.
    used = problem.everything
    allowed = _WITHOUT * abs(problem.miss(problem.everything))
    legs = np.sort([kinds[:, [0, 1]], kinds[:, [0, 2]]], axis=-1)
    for pair in itertools.combinations_with_replacement(range(model.n_kinds), 2):
        fewer = used & np.append(np.ones(n_pairs, dtype=bool), (legs != pair).any(-1).all(0))
        if np.array_equal(fewer, used) or problem.miss(fewer) <= allowed:
            used = fewer
            model.reaches[pair] = 0.0
            model.reaches[pair[::-1]] = 0.0
    return used


def _tabulated(coefficients: np.ndarray, closest: float, cutoff: float, kT: float) -> np.ndarray:
    """Tabulate one pair's curve for the kernel, with a wall below the `closest` of the data."""

    def slope(distances: np.ndarray) -> np.ndarray:
        numbers, slopes = pair_slopes(distances, cutoff)
        return np.sum(coefficients[numbers] * slopes, axis=1)

    closest = min(closest, cutoff / 1.1)
    distances = cutoff * np.sqrt(np.maximum(np.arange(_TABLE_ROWS + 1.0), 0.5) / _TABLE_ROWS)
    edge, beyond = slope(closest * np.array([1.0, 1.05]))
    depth = np.maximum(closest - distances, 0.0)
    width = _WALL_WIDTH * closest
    slopes = slope(np.maximum(distances, closest))
    slopes -= max(beyond - edge, 0.0) / (0.05 * closest) * depth
    slopes -= 3 * (_WALL * kT / width + 10 * max(edge, 0.0)) * (depth / width) ** 2
    by_row = np.append((slopes / (2 * distances))[:-1] * cutoff**2 / _TABLE_ROWS, [0.0, 0.0])
    values = -np.cumsum((by_row[:-1] + by_row[1:])[::-1] / 2)[::-1]
    return np.column_stack([values, by_row[:-1], np.diff(by_row) / 2])
