"""What is recorded about the wells, and what users are told of them."""

import numpy as np

from pimc_sampler.analysis.estimates import estimate
from pimc_sampler.analysis.printing import with_error
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Severity, Table
from pimc_sampler.diagnostics.floor import NO_FLOOR
from pimc_sampler.diagnostics.recorder import FLAGS, Recorder, flagged_rings
from pimc_sampler.methods.replicas.ladder import REPLICAS, ladders_of
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.methods.wells.visits import WellLog, as_text, wells_of
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.thresholds import FEW_ENTRIES, LARGE_WEIGHT

_SEARCHED = 2
_OUT_OF_REACH = 4
_RATE = "well_jump_rate"


class WellRecorder(Recorder):
    name = "wells"
    _SAVED = ("flags",)

    def __init__(self, setup: Setup) -> None:
        jumps = setup.find(WellJumps)
        assert jumps is not None
        self._jumps = jumps
        self._log = WellLog(setup.model, setup.q, jumps) if jumps.is_expected else None
        self.blanks = {_RATE: np.float64(np.nan)} | self._log.blanks if self._log else {}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return setup.find(WellJumps) is not None

    def reset(self) -> None:
        self.flags = 0

    def begin(self, origin: Start, probe: Probe) -> None:
        if survey := self._jumps.survey:
            self.flags |= _SEARCHED * survey.complete
            self.flags |= NO_FLOOR * survey.no_floor
            self.flags |= _OUT_OF_REACH * survey.out_of_reach

    def end_warmup(self, geometry: Geometry) -> None:
        if self._log:
            self._log.forget()

    def record(self, block: Block) -> None:
        if self._log:
            block.columns[_RATE] = block.log["move_rate"].tolist()
            if not block.tuning:
                self._log.record(block)


class Wells(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = [
            Finding(
                f"The potential of {name!r} has other structures of a free molecule, which no jump "
                "can reach. Raise draws, or use parallel tempering: PMMLangevin(replicas=8)."
            )
            for name in flagged_rings(trace, _OUT_OF_REACH)
            if name + REPLICAS not in trace.stats
        ]
        for ring in trace.rings:
            if (wells := wells_of(trace, ring)) is None:
                continue
            weight = np.maximum(wells.expected, wells.shares) * (wells.entries < FEW_ENTRIES)
            if weight.sum() > LARGE_WEIGHT:
                well = np.argmax(weight)
                text = (
                    f"The well of {ring.name!r} at {as_text(wells.bottoms[well])} may hold "
                    f"{weight[well]:.0%} of the weight, but was entered {wells.entries[well]:.0f} "
                    "times. Raise draws, or use PMMLangevin(replicas=8)."
                )
                findings.append(Finding(text))
        return findings + _about_reach(trace)

    @classmethod
    def table(cls, trace: Trace) -> Table:
        rows = []
        for ring in trace.rings:
            if wells := wells_of(trace, ring):
                for well in np.argsort(-wells.shares - 1e-9 * wells.expected):
                    share = estimate("share", (wells.visits == well).astype(float))
                    seen = with_error(share.mean, share.mcse) if share.mean else "never visited"
                    where = as_text(wells.bottoms[well])
                    energy = f"{wells.energies[well]:.6g}"
                    rows.append([ring.name, where, energy, seen, wells.arrivals[well]])
            elif ring.name in flagged_rings(trace, _SEARCHED):
                rows.append([ring.name, "the only well found", "", "1", ""])
        header = ("ring", "bottom", "energy", "share of the draws", "times entered")
        return Table("Wells", header, rows)


def stays_in_one_basin(trace: Trace) -> bool:
    """Whether our sampler made no search and had no replicas. A box of atoms has no one basin."""
    unsearched = set(trace.stems(FLAGS)) - set(flagged_rings(trace, _SEARCHED))
    alone = (x for x in trace.rings if x.name in unsearched - set(trace.stems(REPLICAS)))
    return any(not (trace.ensemble and ring.plan.has_many_atoms) for ring in alone)


def _about_reach(trace: Trace) -> list[Finding]:
    """Remark on each ring whose other wells were not searched for."""
    searched = flagged_rings(trace, _SEARCHED)
    findings = []
    weakest = {ladder.ring: ladder.strengths[:, -1].max() for ladder in ladders_of(trace)}
    for name in trace.ring_names:
        if name not in searched:
            text = (
                f"No search for other wells of {name!r} was made, so this speaks only for the "
                "region visited. "
            )
            if name in weakest:
                text += f"Its replicas met barriers at {weakest[name]:.0%} of their height."
            else:
                text += "Parallel tempering, by PMMLangevin(replicas=8), looks further."
            findings.append(Finding(text, Severity.REMARK))
    return findings
