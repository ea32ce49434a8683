"""What a feature is: one concern, from what the sampler records for it to what users are told."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pymc as pm

from pimc_sampler import _names
from pimc_sampler._saved import Saved
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block, Draw, Points
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.surveys import Surveyor
from pimc_sampler.sampler.chain import CompiledMove
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.target import ModelTarget
from pimc_sampler.sampler.warmup import Warmup

# After a ring's name, the statistic that joins all features' `flags`. Each has bits of its own.
FLAGS = _names.AUXILIARY + "notes"
_Kind = TypeVar("_Kind")


class Severity(IntEnum):
    # Only the report shows a remark. A notice is a warning too, but leaves the error bar sound.
    REMARK = 0
    NOTICE = 1
    # The error bar cannot be trusted. Beside a fatal fault, all else would be its symptoms.
    FAULT = 2
    FATAL = 3


class Finding(NamedTuple):
    """What may be wrong, in plain words, with its remedy."""

    text: str
    severity: Severity = Severity.FAULT


class Series(NamedTuple):
    """What is averaged: an estimator's draws, or the heat capacity that follows from them."""

    estimator: str
    # With shape (chain, draw, ...).
    values: np.ndarray
    is_heat_capacity: bool = False
    control_variates: bool = True


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass
class Setup:
    """What features may know of the step that they serve. `ring` is None if written by hand."""

    model: pm.Model
    q: Any
    ring: Ring | None
    target: ModelTarget
    outputs: AuxiliaryOutputs
    # The step's checked arguments.
    options: dict[str, Any]
    new_warmup: Callable[[], Warmup]
    # Those made so far. A feature may ask one that comes before it in the list.
    features: list["Feature"] = field(default_factory=list)

    def find(self, kind: type[_Kind]) -> _Kind | None:
        return next((feature for feature in self.features if isinstance(feature, kind)), None)

    @cached_property
    def surveyor(self) -> Surveyor:
        assert self.ring is not None
        return Surveyor(self.ring, self.model)


class Feature(Saved):
    """An instance serves one step. The class methods need only a trace, of any sampler's."""

    # The prefix of its saved state.
    name: ClassVar[str]
    # Whether it runs beside the unadjusted dynamics too.
    serves_unadjusted: ClassVar[bool] = False
    # Whether it can join a chain that was stored without it. It then starts from `reset`.
    can_join_late: ClassVar[bool] = False
    # Its bits of FLAGS, which only `check_start` and `begin` may set.
    flags: int = 0
    # The entries of compiled code that it calls. The step compiles them before any worker forks.
    kernels: tuple[Any, ...] = ()

    def __init__(self, setup: Setup) -> None:
        # Each of its statistics, as it is in a draw with nothing to report.
        self.blanks: dict[str, Any] = {}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        """Whether it has work to do while this step samples."""
        return False

    def check_start(self) -> None:
        """Once, when the step has been made and its start found finite. It may warn or raise."""

    def reset(self) -> None:
        """A chain is about to be placed at its start."""

    def begin(self, draw: Draw, bead: np.ndarray, rest_logp: float) -> None:
        """Before the first draw. `bead` and `rest_logp` are the start's, before it was shifted."""

    def end_warmup(self, warmup: Warmup) -> None:
        """Before the first draw after warm-up, and again when such a chain is restored."""

    def follow_target(self) -> None:
        """The model's other variables or data have changed."""

    def before(self, draw: Draw) -> None:
        """Ahead of the draw's trajectories. It may move the chain, if it keeps the distribution."""

    def after(self, draw: Draw) -> None:
        """It must leave the chain where it stands."""

    def after_block(self, block: Block) -> None:
        """`after` for each draw. A feature can be quicker by treating them all at once."""
        block.visit(self.after, range(block.size))

    def wants_single_draws(self, tuning: bool) -> bool:
        """Whether the next block must be one draw."""
        return False

    @property
    def acts_before(self) -> bool:
        """Whether `before` has work to do. Then every block is one draw."""
        return type(self).before is not Feature.before

    def compiled_move(self, tuning: bool) -> CompiledMove | None:
        """One that the loop is to make before each of the next draws. A chain can have one."""
        return None

    def at_rays(self, block: Block, points: Points) -> None:
        """Some draws have cast a ray to a far point. See `rare_regions`."""

    def model_beads(self, beads: np.ndarray) -> np.ndarray:
        """The model's beads for the chain's, if they differ."""
        return beads

    @classmethod
    def refine(cls, trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
        """`average`, which is that of `series`, with whatever this feature can add to it."""
        return average

    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        return []

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        return []

    @classmethod
    def table(cls, trace: Trace) -> Table | None:
        """A section for the report."""
        return None


def flagged_rings(trace: Trace, bit: int) -> list[str]:
    """Those for which a feature set that bit of its `flags` in some draw."""
    names = trace.stems(FLAGS)
    return [x for x in names if np.any(trace.stats[x + FLAGS].values.astype(int) & bit)]
