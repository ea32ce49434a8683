"""The ways in which a ring can be far out.

A site is a few coordinates with a radius: a block of them or an atom, at its distance from its
centre; a bond, at its length; or a valley that leads out of the well, at the way gone along it. The
score z is that radius less its median, in standard deviations. A ring is outer if z passes a
threshold at its centroid, or else at one of its beads, which is how a cold ring gets far out.
"""

import numpy as np
from scipy import stats

from pimc_sampler.diagnostics.distances import shape_distances
from pimc_sampler.diagnostics.rare_regions.outer import BLOCK, BOND, VALLEY, Site
from pimc_sampler.periodic import nearest_image
from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.springs import Springs

# These only divide the work between the draws and the line averages. About this share of the draws
# is outer on one side of the centroid's sites, and as many for the beads'.
_OUTER_SHARE = 0.025
# A stay far out must not widen the bulk, so it is taken to be this share of the sample.
_BULK = 0.9
# Beads get line averages of their own if their variance is over so many times the centroid's.
_QUANTUM = 1.25


def site_table(
    springs: Springs,
    geometry: Geometry,
    centroids: np.ndarray,
    beads: np.ndarray,
    valleys: np.ndarray,
) -> np.ndarray:
    """Two rows for each site, from a sample. Atoms that are free have only their bonds."""
    period = geometry.period
    sites = []
    with np.errstate(all="ignore"):
        for block in [] if geometry.unbound else blocks_of(springs):
            sites.append(_block(block, period[block], centroids[:, block], beads[:, block]))
        if springs.mass.ndim == 2 and np.isinf(period).all():
            for pair in shape_distances(springs, centroids[-1].reshape(springs.bead_shape))[:, :2]:
                sites.append(_bond(springs, pair.astype(int), centroids, beads))
        whole = np.arange(springs.mass.size)
        for direction in valleys:
            sites.insert(0, _valley(_block(whole, period, centroids, beads), direction))
    sound = [pair for pair in sites if _is_sound(pair)]
    table = np.array(sound, dtype=Site.dtype).reshape(-1, 2)
    by_centroid, by_beads = table.T
    ratios = by_beads["alpha"].copy()
    table["alpha"] = _curvatures(springs, ratios)[:, None]
    is_round = by_centroid["kind"] != VALLEY
    n_sites = max(np.sum(is_round), 1)
    by_centroid["threshold"] = stats.norm.isf(_OUTER_SHARE / n_sites)
    # A cold ring has about so many beads that move on their own.
    independent = np.minimum(springs.n_beads, 2 * ratios)
    thresholds = stats.norm.isf(_OUTER_SHARE / n_sites / independent)
    by_beads["threshold"] = np.where((ratios > _QUANTUM) & is_round, thresholds, np.inf)
    return table


def _is_sound(pair: np.ndarray) -> bool:
    fields = ("alpha", "middle", "spread", "centre", "project", "push")
    return all(np.isfinite(pair[x]).all() for x in fields) and bool(np.all(pair["spread"] > 0))


def blocks_of(springs: Springs) -> np.ndarray:
    """Group the coordinates in rows: by atom, all together if they are few, or else singly."""
    shape = springs.bead_shape
    width = springs.mass.size
    is_atomic = len(shape) == 2 and 1 < shape[1] <= 3
    together = width if width <= FEW_COORDINATES else 1
    return np.arange(width).reshape(-1, shape[1] if is_atomic else together)


def bulk_of(points: np.ndarray, period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the covariance of the closest `_BULK` of them, scaled to be a Gaussian's."""
    turn = np.where(np.isinf(period), 1.0, 2 * np.pi / period)
    around = np.angle(np.exp(1j * turn * points).mean(axis=0)) / turn
    origin = np.where(np.isinf(period), np.median(points, axis=0), around)
    kept = offsets = nearest_image(points - origin, period)
    for _ in range(3):
        centre = kept.mean(axis=0)
        covariance = _covariance(kept)
        centred = offsets - centre
        squares = np.sum(centred @ np.linalg.inv(covariance) * centred, axis=1)
        kept = offsets[squares <= (edge := np.quantile(squares, _BULK))]
    return origin + centre, covariance * (edge / stats.chi2.ppf(_BULK, len(period)) or 1.0)


def _covariance(offsets: np.ndarray) -> np.ndarray:
    """Give a covariance matrix that has an inverse even if the chain has stood still."""
    covariance = np.atleast_2d(np.cov(offsets, rowvar=False))
    return covariance + np.diag(1e-9 * np.diag(covariance) + 1e-200)


def _row(
    kind: int, coordinates: np.ndarray, project: np.ndarray, push: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """`project` takes the coordinates to the site's axes, and `push` is the way back."""
    row = Site.table()
    n_axes, count = project.shape
    row["kind"] = kind
    row["n_axes"] = n_axes
    row["n_coordinates"] = count
    row["coordinates"][:, :count] = coordinates
    row["period"] = np.inf
    row["project"][:, :n_axes, :count] = project
    row["push"][:, :n_axes, :count] = push
    low, middle, high = np.quantile(radii, [1 - _BULK, 0.5, _BULK])
    row["middle"] = middle
    row["spread"] = max(high - middle, middle - low) / stats.norm.ppf(_BULK)
    return row


def _block(
    coordinates: np.ndarray, period: np.ndarray, centroids: np.ndarray, beads: np.ndarray
) -> np.ndarray:
    """Make a block's two rows. For now, `alpha` holds the beads' variance over the centroid's."""
    centre, covariance = bulk_of(centroids, period)
    internal = beads - centroids
    rows = []
    for points, spread in ((centroids, covariance), (beads, covariance + _covariance(internal))):
        root = np.linalg.cholesky(spread)
        project = np.linalg.inv(root)
        radii = np.linalg.norm(nearest_image(points - centre, period) @ project.T, axis=1)
        rows.append(row := _row(BLOCK, coordinates, project, root.T, radii))
        row["centre"][:, : len(centre)] = centre
        row["period"][:, : len(centre)] = period
        row["alpha"] = np.trace(np.linalg.solve(covariance, spread)) / len(centre)
    return np.concatenate(rows)


def _bond(springs: Springs, pair: np.ndarray, centres: np.ndarray, beads: np.ndarray) -> np.ndarray:
    """The two atoms move about their centre of mass."""
    identity = np.eye(springs.bead_shape[1])
    masses = springs.mass[pair, 0]
    coordinates = np.arange(springs.mass.size).reshape(springs.bead_shape)[pair].ravel()
    project = np.hstack([identity, -identity])
    push = np.hstack([masses[1] * identity, -masses[0] * identity]) / masses.sum()
    lengths = [np.linalg.norm(x[:, coordinates] @ project.T, axis=1) for x in (centres, beads)]
    rows = np.concatenate([_row(BOND, coordinates, project, push, x) for x in lengths])
    rows["alpha"] = max((rows["spread"][1] / rows["spread"][0]) ** 2, 1.0)
    return rows


def _valley(block: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The block of all coordinates, turned so that its first axis lies along `direction`."""
    count = len(direction)
    for row in block:
        project = row["project"][:count, :count]
        push = row["push"][:count, :count]
        axes, sizes = np.linalg.qr((project @ direction)[:, None], mode="complete")
        axes *= np.sign(sizes[0, 0])
        project[:] = axes.T @ project
        push[:] = axes.T @ push
    block["kind"] = VALLEY
    block["middle"] = 0.0
    block["spread"] = 1.0
    return block


def _curvatures(springs: Springs, ratios: np.ndarray) -> np.ndarray:
    """The squared frequencies at which a bead's variance is so many times the centroid's."""
    squares = np.geomspace(1e-3, 1e7, 100) / (springs.beta * springs.hbar) ** 2
    table = [np.sum(square / (springs.eigenvalues + square)) for square in squares]
    # A ring with too few beads is at its limit whatever the frequency.
    return np.interp(np.minimum(ratios, 0.9 * springs.n_beads), table, squares)
