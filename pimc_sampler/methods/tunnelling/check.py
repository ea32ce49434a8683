"""What kinks could do to each average, and whether they were sampled."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.estimates import ThermalAverage, influence, with_added_variance
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Series, Table
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.rescaling import factor_on
from pimc_sampler.estimators.recording import estimators_on
from pimc_sampler.graphs.functions import ModelFunctions
from pimc_sampler.methods.tunnelling.carrying import template_of
from pimc_sampler.methods.tunnelling.kink_sequence import KinkSequence
from pimc_sampler.methods.tunnelling.landscape import Landscape
from pimc_sampler.methods.tunnelling.move import KINKS, Tunnelling
from pimc_sampler.methods.wells.visits import share_error
from pimc_sampler.sampler.setup import Setup

# After an estimator's name: the most by which a pair of kinks changes any of its entries.
_CONTRAST = _names.AUXILIARY + "kink_contrast"


class KinkContrasts(Recorder):
    """A recorder of each estimator on an ideal ring with the likeliest kinks, and without."""

    name = "tunnelling"

    def __init__(self, setup: Setup) -> None:
        tunnelling = setup.find(Tunnelling)
        assert tunnelling is not None
        self._tunnelling = tunnelling
        model = setup.model
        real = (x for x in estimators_on(model, setup.q) if x.dtype.startswith("float"))
        estimators = [x for x in real if not x.name.endswith(_names.HEAT_TERMS)]
        self._names = [x.name + _CONTRAST for x in estimators]
        self.blanks = dict.fromkeys(self._names, np.float32(0))
        graphs = [[x] for x in model.replace_rvs_by_values(estimators)]
        value = model.rvs_to_values[setup.q]
        self._functions = ModelFunctions(model, value, setup.springs.shape, graphs, native=False)
        self._known: tuple[Landscape | None, dict[str, np.float32]] = None, {}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return setup.find(Tunnelling) is not None

    def record(self, block: Block) -> None:
        if block.tuning or (landscape := self._tunnelling.landscape) is None:
            return
        if self._known[0] is not landscape:
            self._functions.follow(block.point, afresh=True)
            rings = [template_of(x).path * landscape.pes.link for x in _likeliest(landscape)]
            self._known = landscape, {x: self._contrast(x, rings) for x in self._names}
        block.constants |= self._known[1]

    def _contrast(self, name: str, rings: list[np.ndarray]) -> np.float32:
        with np.errstate(all="ignore"):
            plain, kinked = (self._functions.call(self._names.index(name), x, 0) for x in rings)
            changes = abs(kinked - plain)
        return np.float32(np.max(changes, where=np.isfinite(changes), initial=0.0))


def _likeliest(landscape: Landscape) -> tuple[KinkSequence, KinkSequence]:
    """A ring in one well, and the same with a stay in another that has its usual length."""
    n_beads = landscape.pes.n_beads
    heights = landscape.free_actions - landscape.free_actions.min()

    def length(number: int) -> float:
        route = landscape.routes[number]
        return 1 / max(heights[route.new] - heights[route.old], 2 / n_beads)

    def weight(number: int) -> float:
        in_well = math.exp(-n_beads * heights[landscape.routes[number].old])
        return in_well * landscape.hop(number) ** 2 * length(number)

    number = max(range(len(landscape.routes)), key=weight)
    home = landscape.routes[number].old
    kinks = {0: number, math.ceil(length(number)): number ^ 1}
    return KinkSequence(landscape, {}, home), KinkSequence(landscape, kinks, home)


class _Kinks(NamedTuple):
    ring: str
    # The share of the rings that have any: by the instantons, and in the draws.
    expected: float
    seen: float
    # How often a ring gained some.
    entries: int

    @property
    def weight(self) -> float:
        return max(self.expected, self.seen)


def _kinks_of(trace: Trace) -> Iterator[_Kinks]:
    for name in trace.stems(KINKS):
        # Draws from before a release that made kinks have none.
        counts, weights, _ = np.moveaxis(np.nan_to_num(trace.stats[name + KINKS].values), -1, 0)
        if weights.any():
            entries = int(np.sum(np.diff(counts) > 0))
            yield _Kinks(name, float(weights.max()), float(np.mean(counts > 0)), entries)


def with_rare_kinks(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """`average`, with its error widened for kinks that came seldom or never."""
    weight_error = math.hypot(*(share_error(x.weight, x.entries) for x in _kinks_of(trace)))
    if not weight_error:
        return average
    name = series.estimator + _CONTRAST
    is_known = name in trace.stats and not series.is_heat_capacity
    contrast = np.nan_to_num(trace.stats[name].values).max() if is_known else 0.0
    contrast *= factor_on(trace, series.estimator) or 1.0
    spread = influence(series.values, trace.signs).std(axis=(0, 1))
    return with_added_variance(average, weight_error**2 * (float(contrast) ** 2 + spread**2))


class TunnellingPaths(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        return [
            Finding(
                f"Paths that tunnel between the wells of {x.ring!r} have about {x.weight:.0%} of "
                f"the weight, but the ring gained a pair of kinks only {x.entries} times. Raise "
                "draws, or the temperature. Wells of unlike shape need many more draws."
            )
            for x in _kinks_of(trace)
            if x.weight > thresholds.LARGE_WEIGHT and x.entries < thresholds.FEW_ENTRIES
        ]

    @classmethod
    def table(cls, trace: Trace) -> Table | None:
        header = ("ring", "share by the instantons", "share of the draws", "times gained")
        rows = [[x.ring, f"{x.expected:.2g}", f"{x.seen:.2g}", x.entries] for x in _kinks_of(trace)]
        return Table("Paths that tunnel", header, rows) if rows else None
