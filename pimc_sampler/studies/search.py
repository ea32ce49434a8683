"""What a study's own method must tell the driver: its runs, and how far its error is off."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pimc_sampler.analysis.estimates import ThermalAverage, estimate
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.catalogue import LASTING, warnings_about
from pimc_sampler.diagnostics.calculators import about_failures, failed_share
from pimc_sampler.diagnostics.check import Check, Series, Severity
from pimc_sampler.thresholds import FEWEST_DRAWS, MOST_FAILURES

# Unmixed chains get at least so many times the draws, up to a number at which they never will mix.
_UNMIXED_GROWTH = 3.0
_MOST_UNMIXED = 256_000


class Run(NamedTuple):
    # Both must be the same in every release, or stored studies would not resume.
    folder: str
    number: int
    make_step: Callable[[], Any]
    draws: int


class Checked(NamedTuple):
    """A trace and its averages, on which every check is run but those that cannot apply."""

    trace: Trace
    averages: Collection[tuple[Series, ThermalAverage]]
    without: Collection[type[Check]] = ()

    def warnings(self) -> tuple[str, ...]:
        """Give the text of each fault, or raise for one that no further run would mend."""
        if (share := failed_share(self.trace)) > MOST_FAILURES:  # only an average allows for it
            raise ValueError(about_failures(share))
        return warnings_about(self.trace, self.averages, Severity.FAULT, self.without)

    @property
    def average(self) -> ThermalAverage:
        """The only average, with its warnings."""
        ((_, average),) = self.averages
        return replace(average, warnings=self.warnings())


def plain_average(name: str, values: Any) -> tuple[Series, ThermalAverage]:
    """Make an average for the checks from draws that are no estimator of the model."""
    return Series(name, values), estimate(name, values)


class Hopeless(Exception):
    """More draws would not help. Its text says why, and completes "cannot reach error=…:"."""


class Search:
    """A part of a study that grows stage by stage. `Study.refine` drives it."""

    # The most by which a stage multiplies the work. An early error is often too rough for more.
    most_growth = 2.0
    # Whether its error falls as one over the root of the draws from the first stage on. Its
    # forecasts are then good enough to act on, and it may start from all that is stored.
    is_steady = False
    # With fewer draws a chain, a stage is of no use.
    fewest_draws = FEWEST_DRAWS

    def __init__(self, draws: int) -> None:
        self.draws = draws
        # Whether it has read a stage of the runs that it now asks for.
        self.is_current = False
        self.checked: list[Checked] = []

    def runs(self) -> list[Run]:
        """List the runs of the next stage. A run that is stored is only extended."""
        raise NotImplementedError

    def read(self, traces: Sequence[Trace]) -> None:
        """Analyse a stage, and set `checked`."""
        raise NotImplementedError

    def excess(self) -> float:
        """Give the variance over the wanted one. It may also `restart`, or raise `Hopeless`."""
        return 0.0

    def restart(self, draws: int, change: str, cost: float = math.inf) -> float:
        """Begin again after a `change`, at a `cost` times the calls for each draw. Return 1."""
        self.change = change
        self.cost = cost
        self.draws = draws
        self.is_current = False
        return 1.0

    def lasting(self, excess: float) -> float:
        """Leave out of the `excess` a great widening, which is for something seldom seen so far."""
        averages = [average for x in self.checked for _, average in x.averages]
        for cause, factor in (pair for x in averages for pair in x.widenings.items()):
            if cause in LASTING and self.is_steady and excess * (1 - factor**-2) > 1:
                raise Hopeless(f"its error is held up by {cause}")
        widest = max((math.prod(x.widenings.values()) ** 2 for x in averages), default=1.0)
        is_passing = self.is_steady and min(widest, excess) > self.most_growth
        return max(excess / widest, self.most_growth) if is_passing else excess

    def grown(self, factor: float) -> int:
        """Give the draws of a stage with so many times the work."""
        unit = FEWEST_DRAWS
        return unit * math.ceil(self.draws * factor / unit)

    def unless_unmixed(self, excess: float, is_mixed: bool) -> float:
        """Raise the `excess` for chains that have not mixed, whose error bar says too little."""
        if not is_mixed and (self.draws >= _MOST_UNMIXED or not math.isfinite(excess)):
            raise Hopeless("the chains do not mix")
        return excess if is_mixed else max(excess, _UNMIXED_GROWTH)
