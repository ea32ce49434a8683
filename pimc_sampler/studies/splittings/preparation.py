"""What is found once, for all chains: the well, the symmetry and the instantons."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pimc_sampler import _migrations
from pimc_sampler._saved import State, owned_by
from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.methods.tunnelling.basins import Basin
from pimc_sampler.ring.description import Ring
from pimc_sampler.runs import files
from pimc_sampler.studies.driver import Preparation
from pimc_sampler.studies.splittings.instantons import (
    LEAST_OF_BEST,
    InstantonPath,
    Kink,
    find_routes,
    kink_along,
)
from pimc_sampler.studies.splittings.other_wells import OtherDoublets, other_doublets
from pimc_sampler.studies.splittings.symmetry import Symmetry
from pimc_sampler.studies.splittings.system import TunnellingSystem

# A kink needs two beads on each side of its cut, and this fading between beads leaves it those.
_FASTEST_FADING = 2.0
_FEWEST_BEADS = 8
# In kT: wells are equally deep within this. The start's is given up for one that is so much lower.
_SAME = 0.01
_LOWER = 0.1


class Prepared(NamedTuple):
    system: TunnellingSystem
    basin: Basin
    symmetry: Symmetry
    # The likeliest first.
    routes: list[InstantonPath]
    kinks: list[Kink]
    # In kT.
    asymmetry: float
    n_equal_wells: int
    others: OtherDoublets

    @property
    def log_hops(self) -> float:
        """The instantons' estimate of the weight of the rings with one kink forwards."""
        hops = [kink.log_hop for kink in self.kinks[: len(self.routes)]]
        return float(logsumexp(hops) + np.log(self.system.pes.n_beads))


class InstantonSearch(Preparation):
    file = "instantons.npz"
    saves_calls = True

    def __init__(self, name: str, ring: Ring, graph: BeadGraph) -> None:
        self._name = name
        self._graph = graph
        self._system = TunnellingSystem(ring)
        self._found = {"identity": _identity(ring, graph)}
        self.is_done = False

    def rounds(self) -> Iterator[None]:
        self._found |= _search(self._name, self._system, self._graph)
        self.is_done = True
        yield

    def arrays(self) -> State:
        return self._found

    def load(self, arrays: State, folder: Path) -> int:
        old, new = (x["identity"] for x in (arrays, self._found))
        if old.shape != new.shape or not np.allclose(old, new, 1e-9, 1e-12):
            raise files.foreign(folder, "a splitting with another ring or symmetry")
        self._found = arrays
        self.is_done = True
        return _migrations.calls_in_preparation(arrays)

    def prepared(self) -> Prepared:
        return _built(self._system, self._found)


def _identity(ring: Ring, graph: BeadGraph) -> np.ndarray:
    """The run itself checks the potential."""
    springs = ring.springs
    start = ring.closed_start[0]
    shift = springs.wavelength.max() * np.random.default_rng(0).random(start.shape)
    images = [graph.at(np.asarray(x)) for x in (start, start + shift)]
    return np.concatenate([springs.n_beads, springs.beta, springs.mass, *images], axis=None)


def _search(name: str, system: TunnellingSystem, graph: BeadGraph) -> State:
    system.hold(system.free_directions(name))
    pes = system.pes
    basin, *basins = system.wells(name)
    levels = pes.n_beads * np.array([x.free_action(pes.n_beads) for x in (basin, *basins)])
    if levels[0] - levels.min() > _LOWER:
        basin = basins[np.argmin(levels) - 1]
    symmetry = system.symmetry(graph, basin)
    if basin.rates.min() > _FASTEST_FADING or pes.n_beads < _FEWEST_BEADS:
        quanta = 2 * np.sinh(basin.rates.min() / 2) * pes.n_beads
        raise ValueError(
            f"n_beads={pes.n_beads} is too few to follow the ring across its barrier. Use "
            f"about {2 ** np.ceil(np.log2(max(4 * quanta, 2 * _FEWEST_BEADS))):.0f}."
        )
    routes = find_routes(pes, symmetry, basin)
    asymmetry = system.asymmetry(symmetry, basin, np.concatenate([x.path for x in routes]))
    found: dict[str, Any] = {"free": system.free, "asymmetry": asymmetry}
    found["n_wells"] = sum(pes.n_beads * abs(x.energy - basin.energy) < _SAME for x in basins)
    action = min(float(x.action) for x in routes)
    found["others"] = other_doublets(pes, symmetry, basin, basins, action)
    parts = {"basin": basin._asdict(), "symmetry": asdict(symmetry)}
    parts |= {f"route {number}": route._asdict() for number, route in enumerate(routes)}
    found |= {f"{owner}/{key}": x for owner, part in parts.items() for key, x in part.items()}
    found |= {"n_routes": len(routes)}
    return {key: np.asarray(value) for key, value in found.items()}


def _built(system: TunnellingSystem, found: State) -> Prepared:
    system.hold(found["free"])
    basin = Basin._make(found[f"basin/{x}"] for x in Basin._fields)
    matrix, shift, order = (found[f"symmetry/{x}"] for x in ("matrix", "shift", "order"))
    symmetry = Symmetry(matrix, shift, int(order))
    setting = system.pes, symmetry, basin
    routes = [InstantonPath(**owned_by(f"route {x}", found)) for x in range(found["n_routes"])]
    pairs = sorted(((kink_along(*setting, x, 1), x) for x in routes), key=lambda x: -x[0].log_hop)
    pairs = [x for x in pairs if x[0].log_hop > pairs[0][0].log_hop + np.log(LEAST_OF_BEST)]
    kinks = [kink for kink, _ in pairs]
    kinks += [kink_along(*setting, route.backwards(symmetry), -1) for _, route in pairs]
    numbers = (
        float(found["asymmetry"]),
        int(found["n_wells"]),
        OtherDoublets(*found.get("others", ())),
    )
    return Prepared(system, basin, symmetry, [route for _, route in pairs], kinks, *numbers)
