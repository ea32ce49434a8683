"""A `SplineModel`'s forces as a linear function of its coefficients."""

import numpy as np
from scipy import sparse

from pimc_sampler.forces.learned.kernel import ANGULAR, N_ANGULAR, N_RADIAL, RADIAL
from pimc_sampler.forces.learned.model import SplineModel, pairs_within

# The knots of a pair's spline are even in ln r, from the cutoff down to a fifteenth of it.
PAIR_INTERVALS = 45
LOG_SPACING = 0.06
N_PAIR = PAIR_INTERVALS + 3
# Each takes about 6 kB while its terms are worked out.
_TRIPLES_AT_ONCE = 4096


def cubic(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers, values and slopes of the four B-splines at each place, for unit spacing."""
    first, t = np.divmod(places, 1.0)
    s = 1 - t
    values = [s**3 / 6, 2 / 3 + t**2 * (t / 2 - 1), 2 / 3 + s**2 * (s / 2 - 1), t**3 / 6]
    slopes = [-(s**2) / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t**2 / 2]
    return first.astype(int)[:, None] + np.arange(4), np.transpose(values), np.transpose(slopes)


def pair_slopes(distances: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the four splines at each distance, and their slopes in it."""
    places = PAIR_INTERVALS + np.log(distances / cutoff) / LOG_SPACING
    numbers, _, slopes = cubic(np.clip(places, 0.0, PAIR_INTERVALS - 1e-9))
    return numbers, slopes / (LOG_SPACING * distances[:, None])


class Basis:
    """Coefficients that symmetry makes equal share a column. Those of pairs come first.

    Gradients are whole only on the `atoms`, since terms that touch none of those are left out.
    """

    def __init__(self, model: SplineModel, atoms: np.ndarray | slice = slice(None)) -> None:
        self._model = model
        self._is_wanted = np.zeros(len(model.kinds), dtype=bool)
        self._is_wanted[atoms] = True
        n = model.n_kinds
        pairs = np.arange(n**2 * N_PAIR).reshape(n, n, N_PAIR)
        shape = (n, n, n, N_RADIAL, N_RADIAL, N_ANGULAR)
        triples = pairs.size + np.arange(np.prod(shape)).reshape(shape)
        self.pair_columns = np.minimum(pairs, pairs.swapaxes(0, 1))
        self.triple_columns = np.minimum(triples, triples.transpose(0, 2, 1, 4, 3, 5))
        self.size = pairs.size + triples.size
        # The least distance that it has met, for each two kinds.
        self.closest = np.full((n, n), model.cutoff)

    def kinds_of(self, columns: np.ndarray) -> np.ndarray:
        """Give the kinds of the centre and of the two neighbours for each three-body column."""
        shape = self.triple_columns.shape
        return np.transpose(np.unravel_index(columns - self.pair_columns.size, shape)[:3])

    def gradient(self, positions: np.ndarray, lattice: np.ndarray) -> sparse.csr_array:
        """Give each basis function's gradient, with a row for each coordinate of one structure."""
        model = self._model
        size = positions.size
        pairs = pairs_within(positions[None], lattice, model.cutoff)
        ends = pairs[:, :2].astype(int)
        gaps = positions[ends[:, 1]] - positions[ends[:, 0]] - pairs[:, 2:]
        distances = np.linalg.norm(gaps, axis=1)
        kinds = tuple(model.kinds[ends].T)
        np.minimum.at(self.closest, kinds, distances)
        self.closest = np.minimum(self.closest, self.closest.T)
        own = self._is_wanted[ends].any(axis=1)
        numbers, slopes = pair_slopes(distances[own], model.cutoff)
        columns = self.pair_columns[kinds[0][own, None], kinds[1][own, None], numbers]
        stretches = _along(ends[own], gaps[own] / distances[own, None], size)
        total = stretches.T @ _rows(columns, slopes, self.size)
        near = distances < model.reaches[kinds]
        centres = np.unique(ends[near & own])
        ends = np.vstack([ends[near], ends[near, ::-1]])
        gaps = np.vstack([gaps[near], -gaps[near]])
        order = np.argsort(ends[:, 0], kind="stable")
        order = order[np.isin(ends[order, 0], centres)]
        counts = np.bincount(ends[order, 0], minlength=len(positions))
        batches = (np.cumsum(counts * (counts - 1) // 2) // _TRIPLES_AT_ONCE)[ends[order, 0]]
        for part in np.split(order, np.flatnonzero(np.diff(batches)) + 1):
            total = total + self._of_triples(ends[part], gaps[part], size)
        return sparse.csr_array(total)

    def _of_triples(self, ends: np.ndarray, gaps: np.ndarray, size: int) -> sparse.csr_array:
        """`ends` are centres, in order, each with a neighbour to which its gap leads."""
        earlier = np.arange(len(ends)) - np.searchsorted(ends[:, 0], ends[:, 0])
        one = np.repeat(np.arange(len(ends)), earlier)
        two = one - 1 - (np.arange(len(one)) - np.repeat(np.cumsum(earlier) - earlier, earlier))
        distances = np.linalg.norm(gaps, axis=1)[:, None]
        kinds = self._model.kinds[ends]
        units = gaps / distances
        scales = RADIAL / self._model.reaches[tuple(kinds.T)][:, None]
        radial, values, slopes = cubic((distances * scales).ravel())
        slopes = slopes * scales
        cosines = np.sum(units[one] * units[two], axis=1, keepdims=True)
        places = np.clip((cosines.ravel() + 1) * ANGULAR / 2, 0.0, ANGULAR - 1e-9)
        angular, bent, bending = cubic(places)
        three = (x[:, None, None, None] for x in (*kinds[one].T, kinds[two, 1]))
        spans = radial[one, :, None, None], radial[two, None, :, None], angular[:, None, None]
        columns = self.triple_columns[(*three, *spans)].reshape(-1, 64)
        turns = sum(
            _along(ends[a], (units[b] - cosines * units[a]) / distances[a], size)
            for a, b in ((one, two), (two, one))
        )
        by_position = [_along(ends[x], units[x], size) for x in (one, two)] + [turns]
        factors = [
            (slopes[one], values[two], bent),
            (values[one], slopes[two], bent),
            (values[one], values[two], bending * ANGULAR / 2),
        ]
        basis = [_rows(columns, np.einsum("ta,tb,tc->tabc", *x), self.size) for x in factors]
        return sparse.vstack(by_position).T.tocsr() @ sparse.vstack(basis)


def _rows(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    """A matrix with equally many entries in each row."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), width))


def _along(ends: np.ndarray, vectors: np.ndarray, size: int) -> sparse.csr_array:
    """Give a row per pair of atoms: its vector on the second, and the opposite on the first."""
    columns = (3 * ends[:, :, None] + np.arange(3)).reshape(-1, 6)
    return _rows(columns, np.hstack([-vectors, vectors]), size)
