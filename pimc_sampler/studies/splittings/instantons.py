"""The likeliest kinks from a well to its images, and the Gaussian that lies around each."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.blas import dtbmv, dtbsv
from scipy.signal import find_peaks

from pimc_sampler.methods.tunnelling.basins import Basin, ScaledSurface
from pimc_sampler.methods.tunnelling.instantons import path_action, paths_between, pin_of
from pimc_sampler.methods.tunnelling.landscape import ways_round
from pimc_sampler.studies.splittings.symmetry import Symmetry

# A kink's tails are cut off within so many standard deviations of a well's bottom.
_TAIL = 0.3
# Beside the likeliest pass, those with this share of its weight count.
LEAST_OF_BEST = 1e-3
# On a saddle of the action, the curvature is mixed with the well's until it holds a Gaussian.
_SHARES = (1.0, 0.8, 0.5, 0.25, 0.0)


class InstantonPath(NamedTuple):
    """An instanton from the well to its image, with its curvatures. Its middle bead is the cut."""

    path: np.ndarray
    curvatures: np.ndarray
    pin: np.ndarray
    action: np.ndarray

    def backwards(self, symmetry: Symmetry) -> "InstantonPath":
        """Give the instanton from the well to the one whose image that well is."""
        curvatures = symmetry.turn_matrices(self.curvatures[::-1], -1)
        path = symmetry(self.path[::-1], -1)
        return InstantonPath(path, curvatures, symmetry.turn(self.pin, -1), self.action)


def find_routes(pes: ScaledSurface, symmetry: Symmetry, basin: Basin) -> list[InstantonPath]:
    routes = []
    gap = pes.nearest(symmetry(basin.bottom) - basin.bottom)
    for way in ways_round(gap, pes.period):
        image = basin._replace(bottom=basin.bottom + way, axes=symmetry.turn(basin.axes.T).T)
        for path in paths_between(pes, basin, image):
            if not _rests_on_the_way(pes, basin, path):
                path_found = _trimmed(pes, basin, image, path)
                action = np.array(path_action(pes, basin, image, path)[0])
                pin = pin_of(basin, image, path)
                routes.append(InstantonPath(path_found, pes.curvatures(path_found), pin, action))
    if not routes:
        raise ValueError(
            "symmetry leads to a well that no direct path reaches: there is a wall in the way, or "
            "a third well as deep. Give one that leads to the nearest well."
        )
    return routes


def _rests_on_the_way(pes: ScaledSurface, basin: Basin, path: np.ndarray) -> bool:
    """Whether it comes to a well whose bottom is below the ring's zero-point energy."""
    heights = (pes(path)[0] - basin.energy) / basin.rates.min()
    dips, _ = find_peaks(-heights, prominence=0.5)
    return bool(np.any(heights[dips] < 0.5))


def _trimmed(pes: ScaledSurface, old: Basin, new: Basin, path: np.ndarray) -> np.ndarray:
    middle = len(path) // 2
    spreads = old.spreads(pes.n_beads)
    halves = (path[middle::-1] - old.bottom) @ old.axes, (path[middle:] - new.bottom) @ new.axes
    is_out = np.any(np.linalg.norm(np.array(halves) / spreads, axis=2) > _TAIL, axis=0)
    reach = min(max(int(np.flatnonzero(is_out).max(initial=0)) + 1, 2), middle)
    return path[middle - reach : middle + reach + 1]


class BeadSegment:
    """A stretch of beads between two that stay, and its Gaussian, whose numbers are the *noise*.

    From its cut on, the beads are *folded* back by `turn` times the symmetry. So a kink's two tails
    lie in one well, and the noise means the same there as in a window without a kink.
    """

    def __init__(
        self, pes: ScaledSurface, symmetry: Symmetry, route: InstantonPath, turn: int
    ) -> None:
        self._pes = pes
        self._symmetry = symmetry
        self.turn = turn
        self.length, width = route.path.shape
        self.cut = cut = self.length // 2
        self.top = route.path[cut]
        self.pin = route.pin
        self._template = self._refolded(route.path, -turn)

        blocks = route.curvatures + 2 * np.eye(width)
        blocks[cut] += np.outer(route.pin, route.pin)
        blocks[cut:] = symmetry.turn_matrices(blocks[cut:], -turn)
        # Each bead's block of the precision stands on that which joins it to the next.
        columns = np.zeros((self.length, 3 * width, width))
        columns[:, :width] = blocks
        columns[:-2, width : 2 * width] = -np.eye(width)
        columns[cut - 1, width : 2 * width] = -symmetry.turn(np.eye(width), turn)
        own = np.arange(width)
        bands = columns[1:-1, np.arange(2 * width)[:, None] + own, own]
        self._root = np.asfortranarray(cholesky_banded(np.hstack(list(bands)), lower=True))
        self.log_volume = -float(np.log(self._root[0]).sum())

    def _refolded(self, beads: np.ndarray, turn: int) -> np.ndarray:
        return np.concatenate([beads[: self.cut], self._symmetry(beads[self.cut :], turn)])

    def _solve(self, vectors: np.ndarray, trans: int = 0) -> np.ndarray:
        flat = dtbsv(len(self._root) - 1, self._root, vectors.ravel(), lower=1, trans=trans)
        return flat.reshape(vectors.shape)

    def _pull_of(self, ends: np.ndarray) -> np.ndarray:
        """Give the pull of the two fixed end beads, which are given folded, on the noise."""
        pulls = np.zeros(self._template[1:-1].shape)
        pulls[[0, -1]] = self._pes.nearest(ends - self._template[[0, -1]])
        return self._solve(pulls)

    def read(self, beads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise of those beads, and their two ends, folded."""
        folded = self._refolded(beads, -self.turn)
        offsets = self._pes.nearest(folded - self._template)[1:-1]
        whitened = dtbmv(len(self._root) - 1, self._root, offsets.ravel(), lower=1, trans=1)
        return whitened.reshape(offsets.shape) - self._pull_of(folded[[0, -1]]), folded[[0, -1]]

    def beads(self, noise: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
        """The inverse of `read`. None if they lie half a period away, from where there is none."""
        offsets = self._solve(noise + self._pull_of(ends), trans=1)
        if not np.all(abs(offsets) < self._pes.period / 2):
            return None
        folded = np.concatenate([ends[:1], self._template[1:-1] + offsets, ends[1:]])
        return self._refolded(folded, self.turn)

    def slip(self, beads: np.ndarray) -> float:
        """Give the kink's distance from the cut. Half its square counts as action."""
        return float(self.pin @ self._pes.nearest(beads[self.cut] - self.top))

    def on_noise(self, gradients: np.ndarray) -> np.ndarray:
        """Turn gradients on the beads between the ends into those on the noise."""
        folded = self._symmetry.turn(gradients[self.cut - 1 :], -self.turn)
        return self._solve(np.concatenate([gradients[: self.cut - 1], folded]))


class Kink(NamedTuple):
    """A window without it, and with it."""

    plain: BeadSegment
    kinked: BeadSegment
    # An estimate of the weight of the second over the first, for one place in the ring.
    log_hop: float


def kink_along(
    pes: ScaledSurface, symmetry: Symmetry, basin: Basin, route: InstantonPath, turn: int
) -> Kink:
    length = len(route.path)
    curvatures = np.tile(basin.curvature, (length, 1, 1))
    bottoms = np.tile(basin.bottom, (length, 1))
    at_rest = InstantonPath(bottoms, curvatures, 0 * route.pin, np.zeros(()))
    plain = BeadSegment(pes, symmetry, at_rest, 0)
    beyond = symmetry.turn_matrices(curvatures[plain.cut :], turn)
    in_wells = np.concatenate([curvatures[: plain.cut], beyond])
    for share in _SHARES:
        mixed = share * route.curvatures + (1 - share) * in_wells if share else in_wells
        with suppress(np.linalg.LinAlgError, ValueError):
            kinked = BeadSegment(pes, symmetry, route._replace(curvatures=mixed), turn)
            break
    n_cuts = np.exp(-(((route.path - kinked.top) @ route.pin) ** 2) / 2).sum()
    log_hop = kinked.log_volume - plain.log_volume - route.action - np.log(n_cuts)
    return Kink(plain, kinked, float(log_hop))
