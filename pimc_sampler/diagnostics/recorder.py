"""A recorder adds statistics to each draw. It can look at the chain's draws, and not move them."""

from typing import Any, ClassVar

import numpy as np

from pimc_sampler import _names
from pimc_sampler._saved import Saved
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start

# After a ring's name, the statistic that joins all recorders' `flags`. Each has bits of its own.
FLAGS = _names.AUXILIARY + "notes"


class Recorder(Saved):
    """A recorder serves one step. Whatever it remembers between draws belongs in `_SAVED`."""

    # The prefix of its saved state.
    name: ClassVar[str]
    # Whether it runs beside the unadjusted dynamics too.
    serves_unadjusted: ClassVar[bool] = False
    # Its bits of FLAGS, which only `check_start` and `begin` may set.
    flags: int = 0
    # The compiled functions that it needs. The step compiles them before any worker forks.
    kernels: tuple[Any, ...] = ()

    def __init__(self, setup: Setup) -> None:
        # Each of its statistics, as it is in a draw with nothing to report.
        self.blanks: dict[str, Any] = {}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        """Whether it has work to do while this step samples."""
        return True

    def check_start(self) -> None:
        """Warn or raise about the ring's start, once the step has been made."""

    def begin(self, origin: Start, probe: Probe) -> None:
        """Prepare for a chain's first draw. The probe stands where the chain does."""

    def end_warmup(self, geometry: Geometry) -> None:
        """Prepare for an exact chain's first draw after warm-up, or after it is restored."""

    def wants_single_draws(self, tuning: bool) -> bool:
        """Whether the next block must be one draw."""
        return False

    def record(self, block: Block) -> None:
        """Add its statistics to the block."""
        raise NotImplementedError


def flagged_rings(trace: Trace, bit: int) -> list[str]:
    """List the rings for which a recorder set that bit of its `flags` in some draw."""
    names = trace.stems(FLAGS)
    return [x for x in names if np.any(trace.stats[x + FLAGS].values.astype(int) & bit)]
