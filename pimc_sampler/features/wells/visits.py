"""The wells that warm-up found, and how the chains shared their time between them."""

from dataclasses import dataclass, replace

import numpy as np

from pimc_sampler.analysis.estimates import ThermalAverage, influence, plain_number
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.features.wells.log import AT_WELLS, WELL, WELLS
from pimc_sampler.periodic import nearest_image

# With fewer entries, a well's share is too noisy for the draws to show by how much.
_ENOUGH_ENTRIES = 20
# An estimator whose value in a well is not known may differ there by so many of its spreads.
_UNKNOWN_CONTRAST = 20.0


@dataclass(frozen=True)
class Visits:
    """Each array has a row for each well. `visits` holds the well of each chain and draw."""

    bottoms: np.ndarray
    energies: np.ndarray
    expected: np.ndarray
    visits: np.ndarray
    # The chain and the draw that reported each.
    sources: tuple[np.ndarray, np.ndarray]

    @property
    def shares(self) -> np.ndarray:
        return np.bincount(self.visits.ravel(), minlength=len(self.energies)) / self.visits.size

    @property
    def entries(self) -> np.ndarray:
        """How often each was entered. That of the most visited counts as infinite."""
        arrivals = self.visits[:, 1:][np.diff(self.visits) != 0]
        counts = np.bincount(arrivals, minlength=len(self.energies)).astype(float)
        counts[np.argmax(self.shares)] = np.inf
        return counts


def wells_of(trace: Trace, ring: RingRecord) -> Visits | None:
    """Chains with different starts have their own lists, which are joined here."""
    rows, visits = (trace.statistic(ring.name + x) for x in (WELLS, WELL))
    if rows is None or visits is None:
        return None
    width = ring.springs.mass.size
    sources: list[tuple[int, int]] = []
    joined = np.full(visits.shape, -1)
    for chain, table in enumerate(rows):
        earlier = [rows[source][3 : 3 + width] for source in sources]
        for number, draw in zip(*np.unique(table[:, 0], return_index=True), strict=True):
            bottom, widths = np.split(table[draw, 3:], 2)
            gaps = [nearest_image(x - bottom, ring.path.periods) / widths for x in earlier]
            distances = np.linalg.norm(np.reshape(gaps, (-1, width)), axis=1)
            if not np.any(distances < 0.3):
                sources.append((chain, draw))
            index = np.argmin(distances) if np.any(distances < 0.3) else len(sources) - 1
            joined[chain, visits[chain] == number] = index
    if joined.min() < 0:  # the draws were thinned, and the list with them
        return None
    chains, draws = np.transpose(sources)
    found = rows[chains, draws]
    return Visits(found[:, 3 : 3 + width], found[:, 1], found[:, 2], joined, (chains, draws))


def with_rare_wells(
    trace: Trace, name: str, values: np.ndarray, average: ThermalAverage
) -> ThermalAverage:
    """`average`, with its error widened for wells that were entered seldom or never."""
    variance = np.zeros(np.shape(average.mean))
    spread = influence(values, trace.signs).std(axis=(0, 1))
    for wells in filter(None, (wells_of(trace, ring) for ring in trace.rings)):
        contrast = np.multiply.outer(np.full(len(wells.energies), _UNKNOWN_CONTRAST), spread)
        if (at_wells := trace.statistic(name + AT_WELLS)) is not None:
            there = at_wells[wells.sources].reshape(contrast.shape)
            contrast = np.hypot(there - there[np.argmax(wells.shares)], spread)
        uncertainty = (wells.entries < _ENOUGH_ENTRIES) * 2 * wells.expected / (wells.entries + 1)
        variance += np.tensordot(uncertainty**2, contrast**2, axes=1)
    if not np.any(variance > (0.01 * np.asarray(average.mcse)) ** 2):
        return average
    return replace(average, mcse=plain_number(np.sqrt(np.square(average.mcse) + variance)))


def as_text(bottom: np.ndarray) -> str:
    text = ", ".join(
        f"{x:.5g}" for x in np.where(abs(bottom) < 1e-4 * abs(bottom).max(), 0, bottom)
    )
    return f"({text})" if len(bottom) > 1 else text
