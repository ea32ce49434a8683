"""The kinks that a potential allows, and the weight of the rings that have any."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp, softmax

from pimc_sampler.methods.tunnelling.basins import Basin, ScaledSurface, basin_at, turn_between
from pimc_sampler.methods.tunnelling.instantons import Instanton, instanton_along, paths_between
from pimc_sampler.ring.surface import PotentialSurface

# A quartic double well has no instanton below βħω = 8.9. Up to half as much again, its two kinks
# touch, and come and go within a few draws, as a warm ring's visits to a barrier do.
_COLD = 13.0
_FEWEST_BEADS = 4
# The points at which a straight line between two wells is looked at.
_ALONG = np.linspace(0, 1, 101)
# Kinks are sought from the wells that hold this share, and for so many of the nearest pairs.
_LEAST_SHARE = 1e-6
_MOST_PAIRS = 48
# A path that comes within so many standard deviations of a third well is two kinks.
_CLEARANCE = 1.0
# Beside the likeliest pass between two wells, those with this share of its weight count.
_LEAST_OF_BEST = 1e-3
# The dynamics makes a kink with less action than this by itself. The sweep of cold wells in the
# benchmarks has cases on both sides.
SHALLOW = 3.5
# No run could be long enough for kinks with less weight to show.
_NEGLIGIBLE = 1e-9


class KinkPath(NamedTuple):
    """A kink from one well to another."""

    old: int
    new: int
    instanton: Instanton
    # Its beads' offsets from the bottoms of their wells, and where its roots lie among all.
    tails: np.ndarray
    first_root: int


class Landscape:
    def __init__(self, pes: ScaledSurface, basins: list[Basin]) -> None:
        self.pes = pes
        self.basins = basins
        self.bottoms = np.array([basin.bottom for basin in basins])
        self.free_actions = np.array([basin.free_action(pes.n_beads) for basin in basins])
        self.routes: list[KinkPath] = []
        self.between: dict[tuple[int, int], list[int]] = {}
        self.neighbours: dict[int, list[int]] = defaultdict(list)
        self.turns: dict[tuple[int, int], np.ndarray] = {}
        # Those of the wells come first.
        self.roots = np.array([basin.root for basin in basins])

        for old, new, instantons in self._pairs():
            for forth, back in instantons:
                self._add(old, new, forth)
                self._add(new, old, back)
        # The share of the rings that have a deep kink, and the mean number of those.
        self.weight = float(-np.expm1(self._log_weight(0.0) - self._log_weight(1.0)))
        self.mean_kinks = (self._log_weight(1.01) - self._log_weight(0.99)) / 0.02
        self.inverse_roots = np.linalg.inv(self.roots)
        self.log_roots = np.linalg.slogdet(self.roots)[1]
        # A bead is in a well, or on its way, by which of these is the nearest.
        self.sites = np.array([*self.bottoms, *(x.instanton.top for x in self.routes[::2])])

    def turn(self, old: int, new: int) -> np.ndarray:
        if old > new:
            return self.turn(new, old).T
        if (old, new) not in self.turns:
            self.turns[old, new] = turn_between(self.pes, self.basins[old], self.basins[new])
        return self.turns[old, new]

    def _pairs(self) -> Iterator[tuple[int, int, list[tuple[Instanton, Instanton]]]]:
        """Two wells, and the instantons between them, each in both directions."""
        for old, new, image in self._candidates()[:_MOST_PAIRS]:
            ends = self.basins[old], image
            paths = (x for x in paths_between(self.pes, *ends) if self._is_direct(old, new, x))
            along = partial(instanton_along, self.pes)
            found = [(along(*ends, x), along(*ends[::-1], x[::-1])) for x in paths]
            found = [pair for pair in found if pair[0].is_stable and pair[1].is_stable] or found
            hops = np.nan_to_num([x.log_hop + y.log_hop for x, y in found], nan=-np.inf) / 2
            least = hops.max(initial=-np.inf) + np.log(_LEAST_OF_BEST)
            yield old, new, [pair for pair, hop in zip(found, hops, strict=True) if hop > least]

    def _candidates(self) -> list[tuple[int, int, Basin]]:
        """Two wells and an image of the second, the nearest first."""
        pes = self.pes
        shares = softmax(-pes.n_beads * self.free_actions)
        found = []
        for old, new in itertools.combinations(range(len(self.basins)), 2):
            if max(shares[old], shares[new]) < _LEAST_SHARE:
                continue
            start = self.bottoms[old]
            for gap in ways_round(pes.nearest(self.bottoms[new] - start), pes.period):
                rate = max(self.basins[x].rate_along(gap) for x in (old, new))
                is_cold = rate * pes.n_beads > _COLD
                line = start + _ALONG[:, None] * gap
                if is_cold and (len(gap) > 1 or self._is_direct(old, new, line)):
                    found.append((old, new, self.basins[new]._replace(bottom=start + gap)))
        return sorted(found, key=lambda x: np.linalg.norm(x[2].bottom - self.bottoms[x[0]]))

    def _is_direct(self, old: int, new: int, path: np.ndarray) -> bool:
        for number, basin in enumerate(self.basins):
            offsets = self.pes.nearest(path - basin.bottom) @ basin.axes
            distances = np.linalg.norm(offsets * np.sqrt(2 * np.sinh(basin.rates)), axis=1)
            if number not in (old, new) and distances.min() < _CLEARANCE:
                return False
        return True

    def _add(self, old: int, new: int, instanton: Instanton) -> None:
        wells = np.where(np.arange(len(instanton.path)) < instanton.reach, old, new)
        tails = self.pes.nearest(instanton.path - self.bottoms[wells])
        if (old, new) not in self.between:
            self.neighbours[old].append(new)
        self.between.setdefault((old, new), []).append(len(self.routes))
        self.routes.append(KinkPath(old, new, instanton, tails, len(self.roots)))
        self.roots = np.concatenate([self.roots, instanton.roots])

    def hop(self, number: int) -> float:
        """The weight of that route's kink at one bead. It and its way back come in turn."""
        both = (self.routes[x].instanton.log_hop for x in (number, number ^ 1))
        return float(np.exp(sum(both) / 2))

    def _log_weight(self, factor: float) -> float:
        """Give the log weight of all rings, with `factor` on each kink too deep for dynamics."""
        # Kinks that are far apart make a ring the path of a particle that hops between levels.
        levels = np.diag(self.free_actions - self.free_actions.min())
        for number, route in enumerate(self.routes):
            is_deep = route.instanton.action > SHALLOW
            levels[route.old, route.new] -= self.hop(number) * (factor if is_deep else 1.0)
        return logsumexp(-self.pes.n_beads * np.linalg.eigvalsh(levels))


def ways_round(gap: np.ndarray, period: np.ndarray) -> list[np.ndarray]:
    """The shortest way, and along each period the other way round."""
    others = [gap - np.copysign(period[c], gap[c]) * np.eye(len(gap))[c] for c in _periodic(period)]
    return [gap, *(x for x in others if x @ x < 4.01 * gap @ gap)]


def _periodic(period: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isfinite(period))


def _are_joined(pes: ScaledSurface, bottoms: np.ndarray) -> bool:
    """Whether shallow kinks lead to every well, even along straight lines. That is quick to see."""
    gaps = pes.nearest(bottoms - bottoms[:, None])
    energies = pes(bottoms[:, None, None] + _ALONG[:, None] * gaps[:, :, None])[0]
    is_past = np.arange(len(_ALONG)) > energies.argmax(axis=2)[..., None]
    heights = energies - np.where(is_past, energies[..., -1:], energies[..., :1])
    actions = np.sqrt(2 * np.maximum(heights, 0)).mean(axis=2) * np.linalg.norm(gaps, axis=2)
    return connected_components(actions < SHALLOW, directed=False)[0] == 1


def find_landscape(surface: PotentialSurface, bottoms: np.ndarray) -> Landscape | None:
    """`bottoms` are those of the wells, end to end. None if there can be no kink."""
    pes = ScaledSurface(surface)
    bottoms = bottoms.reshape(-1, surface.springs.mass.size)
    if len(bottoms) < 2 or pes.n_beads < _FEWEST_BEADS:
        return None
    if _are_joined(pes, bottoms / pes.link):
        return None
    landscape = Landscape(pes, [basin_at(pes, bottom) for bottom in bottoms])
    return landscape if landscape.weight > _NEGLIGIBLE else None
