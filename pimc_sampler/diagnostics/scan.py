"""Finding steps that are too thin to sample, by comparing energy with work along lines.

Each interval is halved for as long as Simpson's rule on the forces fails to give its change in
energy. A smooth curve or a kink soon passes. A thin wall, ledge or bump instead shows a change that
none of the forces at its ends could have made.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# (lines, places along them) -> energies in kT, and their slopes along the lines
OnLines = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Lengths are in standard deviations. The first points lie this far apart, and further beyond _BULK.
# So what is thinner than about a twentieth counts as a step. Line averages resolve what is thicker.
_SPACING = 0.5
_BULK = 4.0
# For a smooth curve, the unexplained change is at most a sixth of what the forces leave open.
_SPIKE = 0.5
# Where a smooth curve is nearly straight the forces leave nothing open, so this much always is.
_LEAST_SPREAD = 0.02
# Each halving keeps at most so many intervals a line, which bounds the cost on a rough curve.
_MOST_OPEN = 12


class Scope(NamedTuple):
    # A line ends so far out, or where it has risen by so many thermal energies.
    reach: float | np.ndarray
    rise: float
    # A change matters if its size in kT, times the density there, exceeds this.
    tolerance: float
    halvings: int


class Scan(NamedTuple):
    # The steps' heights in kT, times the density at them: what an identity for smooth potentials
    # misses, relative to the spread.
    steps: float
    # The mean squared force, over that of the force averaged along one link between beads.
    roughness: float
    n_points: int


def scan(
    on_lines: OnLines,
    warmth: np.ndarray,
    links: np.ndarray,
    n_beads: int,
    scope: Scope,
    noise: float,
    bias: Callable[[np.ndarray, np.ndarray], np.ndarray | float] = lambda lines, places: 0.0,
) -> Scan:
    """Scan lines for steps, given a bead's energy `warmth` in kT, and the `links`' length."""
    # The `bias` is in kT too. It changes where the beads go, and is not itself scanned.

    def level(points: np.ndarray) -> np.ndarray:
        return points[2] + bias(points[0].astype(int), points[1])

    with np.errstate(all="ignore"):
        points = _walk(on_lines, warmth, scope)
        lines, places, energies, _ = points
        bottom = np.full(len(warmth), np.inf)
        np.minimum.at(bottom, lines.astype(int), np.nan_to_num(level(points), nan=np.inf))
        joined = (np.diff(lines) == 0) & np.isfinite(np.diff(energies))
        left = points[:, :-1][:, joined]
        right = points[:, 1:][:, joined]

        def density(*ends: np.ndarray) -> np.ndarray:
            line = ends[0][0].astype(int)
            lowest = np.min([level(end) for end in ends], axis=0)
            return np.exp(np.minimum((bottom[line] - lowest) / warmth[line], 0.0))

        masses = density(left, right) * (right[1] - left[1])
        totals = np.bincount(left[0].astype(int), masses, len(warmth))
        seen = [points]
        steps = 0.0
        for _ in range(scope.halvings):
            if not left.size:
                break
            line = left[0].astype(int)
            place = (left[1] + right[1]) / 2
            seen.append(middle := np.array([line, place, *on_lines(line, place)]))
            _, _, heights, slopes = np.stack([left, middle, right], axis=1)
            half = place - left[1]
            weight = density(left, middle, right) / totals[line]
            changes = np.diff(heights, axis=0)
            low = slopes.min(axis=0)
            high = slopes.max(axis=0)
            beyond = np.max(np.maximum(changes - half * high, half * low - changes), axis=0)
            spread = high - low + _LEAST_SPREAD * abs(slopes).max(axis=0)
            is_step = beyond > np.maximum(_SPIKE * half * spread, noise)
            is_step &= weight * beyond > scope.tolerance
            steps += np.sum((weight * np.minimum(beyond, n_beads))[is_step])
            missed = abs(changes.sum(axis=0) - half * np.dot([1, 4, 1], slopes) / 3)
            worth = np.where(is_step | ~(missed > noise), 0.0, weight * np.minimum(missed, n_beads))
            n_open = min(np.sum(worth > scope.tolerance), _MOST_OPEN * len(warmth))
            kept = np.argsort(-worth)[:n_open]
            left = np.hstack([left[:, kept], middle[:, kept]])
            right = np.hstack([middle[:, kept], right[:, kept]])
        every = np.hstack(seen)
        steps = steps / len(warmth) if steps > scope.tolerance * len(warmth) else 0.0
        return Scan(steps, _roughness(every, warmth, links), every.shape[1])


def _walk(on_lines: OnLines, warmth: np.ndarray, scope: Scope) -> np.ndarray:
    """Walk each line both ways, not far uphill. Return columns of line, place, energy and slope."""
    lines = np.arange(len(warmth))
    places = np.zeros(len(warmth))
    found = [np.array([lines, places, *on_lines(lines, places)])]
    ends = np.tile(found[0], 2)
    ways = np.repeat([-1.0, 1.0], len(lines))
    lowest = ends[2].copy()
    reach = np.broadcast_to(scope.reach, len(lines))
    while len(ways):
        places = _BULK * np.sinh(np.arcsinh(ends[1] / _BULK) + ways * _SPACING / _BULK)
        lowest = np.minimum(lowest, ends[2])
        lines = ends[0].astype(int)
        # The slope at a point on a thin wall says nothing of the rise ahead.
        ahead = np.clip(ends[3] * (places - ends[1]) / warmth[lines], 0.0, scope.rise / 2)
        rises = (ends[2] - lowest) / warmth[lines] + ahead
        goes_on = (rises < scope.rise) & (abs(places) < reach[lines])
        lines, places, ways, lowest = (x[goes_on] for x in (lines, places, ways, lowest))
        if len(ways):
            found.append(ends := np.array([lines, places, *on_lines(lines, places)]))
    points = np.hstack(found)
    return points[:, np.lexsort(points[1::-1])]


def _roughness(points: np.ndarray, warmth: np.ndarray, links: np.ndarray) -> float:
    sums = np.zeros(2)
    for line, (thermal, link) in enumerate(zip(warmth, links, strict=True)):
        own = points[1:3, (points[0] == line) & np.isfinite(points[2])]
        places, energies = own[:, np.argsort(own[0])]
        if len(places) < 3:
            continue
        middles = (places[1:] + places[:-1]) / 2
        lengths = np.diff(places)
        weights = lengths * np.exp((energies.min() - (energies[1:] + energies[:-1]) / 2) / thermal)
        ahead, behind = (np.interp(middles + x, places, energies) for x in (link / 2, -link / 2))
        slopes = np.array([np.diff(energies) / lengths, (ahead - behind) / link])
        sums += np.nan_to_num(slopes**2 @ weights / weights.sum())
    return float(sums[0] / sums[1]) if sums[1] > 0 else 1.0
