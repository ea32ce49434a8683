"""The wells that a ring goes through, and proposals to change them."""

import math
from bisect import bisect
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.tunnelling.kernels import nearest_sites
from pimc_sampler.methods.tunnelling.landscape import Landscape

# A stretch that is to change its well starts at a kink or at any bead, and ends likewise. These
# are the chances of the four cases: a new pair, a kink that moves either way, and a whole stay.
_CHANCES = {(False, False): 0.3, (False, True): 0.15, (True, False): 0.15, (True, True): 0.4}


class Crossing(NamedTuple):
    """A kink as the beads show it: the beads at which it might be cut, with their log chances."""

    route: int
    cuts: list[int]
    log_chances: list[float]


class KinkSequence(NamedTuple):
    landscape: Landscape
    # The route of each kink, by its cut. And the well of a ring that has none.
    kinks: dict[int, int]
    only_well: int

    @property
    def n_beads(self) -> int:
        return self.landscape.pes.n_beads

    def well_at(self, bead: int) -> int:
        if not self.kinks:
            return self.only_well
        latest = min(self.kinks, key=lambda cut: (bead - cut) % self.n_beads)
        return self.landscape.routes[self.kinks[latest]].new

    def room_after(self, bead: int) -> int:
        """The number of beads from this one up to the next kink."""
        gaps = ((cut - bead - 1) % self.n_beads + 1 for cut in self.kinks)
        return min(gaps, default=self.n_beads)

    def log_chance(self, crossings: list[Crossing]) -> float:
        """Give the log probability of reading these kinks from beads with those crossings."""
        total = 0.0 if len(crossings) == len(self.kinks) else -math.inf
        for route, cuts, log_chances in crossings:
            found = [i for i, cut in enumerate(cuts) if self.kinks.get(cut) == route]
            total += log_chances[found[0]] if len(found) == 1 else -math.inf
        return total


class Reading(NamedTuple):
    """The wells and kinks that a ring's beads show. An unknown way leaves it no `crossings`."""

    crossings: list[Crossing] | None
    well: int
    n_kinks: int

    def sequence(self, landscape: Landscape, rng: np.random.Generator) -> KinkSequence:
        kinks = {}
        for route, cuts, log_chances in self.crossings or []:
            kinks[cuts[_drawn(map(math.exp, log_chances), rng)]] = route
        return KinkSequence(landscape, kinks, self.well)


def read(landscape: Landscape, beads: np.ndarray) -> Reading:
    """A kink lies between the last bead that is well inside one well and the first in another."""
    n_beads = len(beads)
    sites = np.zeros(n_beads, np.int64)
    nearest_sites(beads, landscape.sites, landscape.pes.period, sites)
    (inside,) = np.nonzero(sites < len(landscape.basins))
    if not len(inside):
        return Reading(None, 0, 0)
    wells = sites[inside]
    (arrivals,) = np.nonzero(wells != np.roll(wells, 1))
    crossings = []
    for arrival in arrivals:
        left = inside[arrival - 1]
        cuts = (left + 1 + np.arange((inside[arrival] - left) % n_beads)) % n_beads
        if not (routes := landscape.between.get((wells[arrival - 1], wells[arrival]))):
            return Reading(None, 0, len(arrivals))
        crossings.append(_crossing(landscape, routes, cuts, beads[cuts]))
    return Reading(crossings, int(wells[0]), len(arrivals))


def _crossing(
    landscape: Landscape, routes: list[int], cuts: np.ndarray, beads: np.ndarray
) -> Crossing:
    nearest = landscape.pes.nearest
    offsets = {x: nearest(beads - landscape.routes[x].instanton.top) for x in routes}
    route = routes[0]
    if len(routes) > 1:
        route = min(routes, key=lambda x: np.sum(offsets[x] ** 2, axis=1).min())
    penalties = (offsets[route] @ landscape.routes[route].instanton.pin) ** 2 / 2
    penalties -= penalties.min()
    log_chances = -penalties - math.log(np.exp(-penalties).sum())
    return Crossing(route, cuts.tolist(), log_chances.tolist())


class Change(NamedTuple):
    """A stretch of beads goes from one well to another."""

    old: KinkSequence
    new: KinkSequence
    start: int
    length: int

    def reversed(self) -> "Change":
        return Change(self.new, self.old, self.start, self.length)

    @property
    def end(self) -> int:
        return (self.start + self.length) % self.old.n_beads

    @property
    def log_chance(self) -> float:
        """Give the log probability of proposing this kink sequence."""
        old = self.old
        landscape = old.landscape
        at_kinks = self.start in old.kinks, self.end in old.kinks
        chance = _CHANCES[at_kinks] if old.kinks else 1.0
        chance /= len(old.kinks) if at_kinks[0] else old.n_beads
        if not at_kinks[1]:
            chance *= _chance_of_length(self.length, old.room_after(self.start))
        chance /= len(landscape.neighbours[old.well_at(self.start)])
        for cut in {self.start, self.end} & self.new.kinks.keys():
            route = landscape.routes[self.new.kinks[cut]]
            chance /= len(landscape.between[route.old, route.new])
        return math.log(chance)


def propose(old: KinkSequence, rng: np.random.Generator) -> Change | None:
    """Propose to add, remove, move, split or join kinks. Give None if no such change was hit on."""
    landscape = old.landscape
    starts_at_kink = ends_at_kink = False
    if old.kinks:
        starts_at_kink, ends_at_kink = list(_CHANCES)[_drawn(_CHANCES.values(), rng)]
    start = _one_of(sorted(old.kinks) if starts_at_kink else range(old.n_beads), rng)
    room = old.room_after(start)
    neighbours = landscape.neighbours.get(old.well_at(start))
    if not neighbours or (start in old.kinks) != starts_at_kink or room < 2 - ends_at_kink:
        return None
    length = room if ends_at_kink else _random_length(room, rng)
    well = _one_of(neighbours, rng)
    end = (start + length) % old.n_beads

    kinks = dict(old.kinks)
    for cut, pair in ((start, (old.well_at(start - 1), well)), (end, (well, old.well_at(end)))):
        if pair[0] == pair[1]:
            del kinks[cut]
        elif pair in landscape.between:
            kinks[cut] = _one_of(landscape.between[pair], rng)
        else:
            return None
    return Change(old, KinkSequence(landscape, kinks, well), start, length)


def _drawn(chances: Iterable[float], rng: np.random.Generator) -> int:
    return bisect(list(accumulate(chances))[:-1], rng.random())


def _one_of(choices: Sequence[int], rng: np.random.Generator) -> int:
    return choices[int(rng.random() * len(choices))]


def _random_length(room: int, rng: np.random.Generator) -> int:
    """A stay in a level well has any length, and one in a higher well is short."""
    kind, place = rng.random(2)
    return int(1 + place * (room - 1) if kind < 0.5 else room**place)


def _chance_of_length(length: int, room: int) -> float:
    return (1 / (room - 1) + math.log1p(1 / length) / math.log(room)) / 2
