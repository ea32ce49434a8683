"""The wells that warm-up found, and how the chains shared their time between them.

A step can only report numbers with each draw. So each draw carries one row of their table in turn.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.estimates import ThermalAverage, influence, with_added_variance
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.rescaling import factor_on
from pimc_sampler.estimators.recording import recipes_of
from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.graphs.data import DataWatch
from pimc_sampler.graphs.point_functions import is_random
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.periodic import nearest_image

_MOST_ENTRIES = 8
# Statistics: two after a ring's name, and one after an estimator's.
WELL, WELLS, AT_WELLS = (_names.AUXILIARY + x for x in ("well", "wells", "at_wells"))


class WellLog:
    """The trace's table of wells. A row has the number, energy, expected share, bottom and widths.

    Each small observable also reports its value at that row's bottom.
    """

    def __init__(self, model: pm.Model, q: Any, jumps: WellJumps) -> None:
        self._jumps = jumps
        self._current = q.name + WELL
        self._table = q.name + WELLS
        self._operators: dict[str, BeadGraph] = {
            name + AT_WELLS: recipe.operator
            for name, recipe in recipes_of(model, q).items()
            if recipe.operator
            and recipe.operator.shape == recipe.shape
            and math.prod(recipe.shape) <= _MOST_ENTRIES
            and not is_random(recipe.operator)
        }
        for graph in self._operators.values():  # compiles it, which a chain's thread must not
            graph.at(np.array(jumps.ring.first_bead))
        self._data = DataWatch([graph.value for graph in self._operators.values()])
        sizes = {self._table: 3 + 2 * jumps.ring.springs.mass.size}
        sizes |= {name: math.prod(graph.shape) for name, graph in self._operators.items()}
        self.blanks: dict[str, Any] = {name: np.full(size, np.nan) for name, size in sizes.items()}
        self.blanks[self._current] = np.int8(-1)
        self.forget()

    def forget(self) -> None:
        """The wells, or what is known of them, have changed."""
        self._columns: dict[str, list[np.ndarray]] = {}

    def record(self, block: Block) -> None:
        if not (count := self._jumps.count):
            return
        if self._data.have_changed() or not self._columns:
            rows = [self._row(well, share) for well, share in enumerate(self._jumps.shares)]
            self._columns = {name: [row[name] for row in rows] for name in rows[0]}
        turns = [(block.first + index) % count for index in range(block.size)]
        for name, values in self._columns.items():
            block.columns[name] = [values[turn] for turn in turns]
        block.columns[self._current] = self._jumps.wells_of(block.draws)

    def _row(self, well: int, share: float) -> dict[str, Any]:
        jumps = self._jumps
        path = self._jumps.ring.path
        bottom = nearest_image(jumps.well_bottoms[well], path.periods)
        energy = jumps.well_energies[well] / path.springs.beta
        row = {self._table: np.array([well, energy, share, *bottom, *jumps.well_widths[well]])}
        bead = bottom.reshape(path.springs.bead_shape)
        return row | {name: np.ravel(graph.at(bead)) for name, graph in self._operators.items()}


@dataclass(frozen=True)
class Visits:
    """A ring's wells, with a row for each. `visits` holds the well of each chain and draw."""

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
    def arrivals(self) -> np.ndarray:
        """The number of times that each well was entered."""
        entered = self.visits[:, 1:][np.diff(self.visits) != 0]
        return np.bincount(entered, minlength=len(self.energies))

    @property
    def entries(self) -> np.ndarray:
        """The number of entries into each well, where the most visited one's counts as infinite."""
        counts = self.arrivals.astype(float)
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


def share_error(share: Any, entries: Any) -> Any:
    """The error of a region's share that the draws do not show, since they seldom entered it."""
    return (entries < thresholds.ENOUGH_ENTRIES) * 2 * share / (entries + 1)


def with_rare_wells(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """`average`, with its error widened for wells that were entered seldom or never."""
    variance = np.zeros(np.shape(average.mean))
    spread = influence(series.values, trace.signs).std(axis=(0, 1))
    for wells in filter(None, (wells_of(trace, ring) for ring in trace.rings)):
        contrast = np.multiply.outer(np.full(len(wells.energies), thresholds.WELL_CONTRAST), spread)
        at_wells = trace.statistic(series.estimator + AT_WELLS)
        if at_wells is not None and (factor := factor_on(trace, series.estimator)):
            there = factor * at_wells[wells.sources].reshape(contrast.shape)
            contrast = np.hypot(there - there[np.argmax(wells.shares)], spread)
        variance += np.tensordot(share_error(wells.expected, wells.entries) ** 2, contrast**2, 1)
    if not np.any(variance > (0.01 * np.asarray(average.mcse)) ** 2):
        return average
    return with_added_variance(average, variance)


def as_text(bottom: np.ndarray) -> str:
    rounded = np.where(abs(bottom) < 1e-4 * abs(bottom).max(), 0, bottom)
    text = ", ".join(f"{x:.5g}" for x in rounded[:_MOST_ENTRIES])
    text += ", ..." * (len(bottom) > _MOST_ENTRIES)
    return f"({text})" if len(bottom) > 1 else text
