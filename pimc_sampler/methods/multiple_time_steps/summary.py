"""What users are told of how warm-up split the forces."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Severity, Table
from pimc_sampler.methods.surrogates.model import Kind

FORCE_SPLIT = _names.AUXILIARY + "splitting"
# The statistic holds the place of its kind here.
STORED_KINDS = (Kind.NONE, Kind.OWN_TERMS, Kind.GIVEN, Kind.SPLINES)
_OF_FORCES = ("cheap forces", "force that they miss", "beads with true forces")
_OF_STEPS = ("steps in a trajectory", "inner steps in a step")
_HEADER = ("ring", "chain", *_OF_FORCES, *_OF_STEPS, "true forces a draw", "about, if not split")


class SplitRecord(NamedTuple):
    """The statistic of a draw. It is all zeros while the plain chain runs."""

    kind: float
    share_left: float
    # Those of its long `Trajectory`.
    step: float
    n_steps: float
    n_contracted: float
    n_inner: float
    # About the step that true forces on all beads would allow, and the true forces that it took.
    plain_step: float
    forces: float

    @property
    def source(self) -> Kind:
        return STORED_KINDS[int(self.kind)]


def _records(trace: Trace) -> Iterator[tuple[str, int, SplitRecord]]:
    """Give the last record of each ring and chain, with the mean number of forces."""
    for name in trace.stems(FORCE_SPLIT):
        for chain, rows in enumerate(trace.stats[name + FORCE_SPLIT].values):
            if len(rows := rows[rows[:, SplitRecord._fields.index("step")] > 0]):
                yield name, chain, SplitRecord(*np.append(rows[-1, :-1], rows[:, -1].mean()))


class SplitForces(Check):
    @classmethod
    def table(cls, trace: Trace) -> Table | None:
        rows = []
        n_beads = {ring.name: ring.springs.n_beads for ring in trace.rings}
        for name, chain, x in _records(trace):
            cheap = [x.source.in_words, f"{x.share_left:.0%}"] if x.n_inner else ["none", ""]
            if x.n_contracted < n_beads.get(name, 0):
                plain = 2 * x.n_steps * x.step / x.plain_step
            else:  # a draw has several such trajectories
                plain = x.forces * (x.step / x.plain_step if x.n_inner else 1.0)
            counts = [int(x.n_contracted), int(x.n_steps), int(2 * x.n_inner)]
            rows.append([name, chain, *cheap, *counts, f"{x.forces:.1f}", f"{plain:.1f}"])
        return Table("How the forces were split", _HEADER, rows) if rows else None

    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        """Remark on each ring whose surrogate, given or fitted, was not worth using."""
        kinds = (Kind.GIVEN, Kind.SPLINES)
        unused = {n: x for n, _, x in _records(trace) if x.source in kinds and not x.n_inner}
        return [
            Finding(
                f"The {'given' if x.source == Kind.GIVEN else 'fitted'} surrogate of {name!r} "
                "misses too much of the force, so it was not used. That costs only time. A closer "
                "one, as surrogate=, would save calculations.",
                Severity.REMARK,
            )
            for name, x in unused.items()
        ]
