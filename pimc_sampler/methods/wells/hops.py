"""Hops over single barriers, where the wells are too many to list."""

from typing import Any

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Severity
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.periodic import nearest_image
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.moves import ChainMove, LogDensity, Move, Proposal, attempt_or_undo
from pimc_sampler.sampler.setup import Setup

# After a ring's name: the fewest crossings so far of any barrier that must be crossed, and the
# attempts at each.
_CROSSINGS = _names.AUXILIARY + "fewest_crossings"
# A draw tries each barrier, up to so many. A quarter of the hops shift the ring, which also leads
# along a row of wells, and the rest reflect it.
_MOST_ATTEMPTS = 16
_SHIFTED = 0.25


class _Hop(Move):
    name = "hop"
    # For each barrier: its middle, the gap between its wells, and the gradient of the share of that
    # gap which a point has come.
    middles: np.ndarray
    gaps: np.ndarray
    normals: np.ndarray

    def sides(self, beads: np.ndarray, numbers: Any = slice(None)) -> np.ndarray:
        """Give the centroid's distance from each barrier's mirror, in lengths of its gap."""
        offsets = beads.mean(axis=0).ravel() - self.middles[numbers]
        return np.vecdot(nearest_image(offsets, self.ring.path.periods), self.normals[numbers])

    def propose(self, value: np.ndarray, density: LogDensity, rng: np.random.Generator) -> Proposal:
        number = rng.integers(len(self.gaps))
        flat = value.reshape(len(value), -1)
        shares: Any = rng.choice((-1.0, 1.0))
        if is_mirrored := rng.random() > _SHIFTED:
            side = self.sides(value, number)
            shares = -2 * (side + (flat - flat.mean(axis=0)) @ self.normals[number])[:, None]
        beads = (flat + shares * self.gaps[number]).reshape(value.shape)
        if is_mirrored and not np.isclose(self.sides(beads, number), -side):
            return Proposal(value, -np.inf)  # by another image, from which there is no way back
        return Proposal(beads, density(beads) - density(value))


class Hops(ChainMove):
    """A hop reflects the whole ring in the plane between two wells, or shifts it by their gap."""

    name = "wells/hops"
    _SAVED = ("last_sides", "crossings", "n_attempts")

    def __init__(self, setup: Setup, jumps: WellJumps) -> None:
        assert jumps.survey is not None
        barriers = jumps.survey.barriers
        self._hop = hop = _Hop(jumps.ring)
        hop.gaps = np.array([x.gap for x in barriers])
        hop.middles = np.array([x.bottom for x in barriers]) + hop.gaps / 2
        weighted = hop.gaps * setup.springs.mass.ravel()
        hop.normals = weighted / np.vecdot(weighted, hop.gaps)[:, None]
        self._rises = np.array([x.rise for x in barriers])
        self._statistic = setup.q.name + _CROSSINGS
        self.blanks = {self._statistic: np.zeros(2, np.float32)}
        self.reset()

    @property
    def hides_motion(self) -> bool:
        return True

    def reset(self) -> None:
        self.last_sides, self.crossings = np.zeros((2, len(self._rises)))
        self.n_attempts = 0

    def make(self, chain: Chain, rng: np.random.Generator, tuning: bool) -> dict[str, Any]:
        beads = chain.beads.copy()
        count = min(len(self._rises), _MOST_ATTEMPTS)
        for _ in range(count):
            beads, _ = attempt_or_undo(self._hop, beads, chain.logp_at, chain, rng, tuning)
        sides = np.sign(self._hop.sides(beads))
        if not tuning:
            self.crossings += sides * self.last_sides < 0
            self.n_attempts += count
        self.last_sides = sides
        # A well with next to no weight need never be entered, but it must be left.
        is_due = sides * self._rises > np.log(thresholds.LARGE_WEIGHT)
        fewest = self.crossings.min(where=is_due, initial=np.inf)
        row = np.array([fewest, self.n_attempts / len(sides)], np.float32)
        return {self._statistic: row}


class UncrossedBarriers(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = []
        for name in trace.stems(_CROSSINGS):
            crossings, attempts = trace.stats[name + _CROSSINGS].values[:, -1].sum(axis=0)
            if crossings >= thresholds.FEW_ENTRIES:
                continue
            is_in_vain = not crossings and attempts > thresholds.HOPS_IN_VAIN
            remedy = "Use" if is_in_vain else "Raise draws, or use"
            text = (
                f"The potential of {name!r} has very many wells, and a barrier between two of them "
                f"was crossed {crossings:.0f} times. {remedy} parallel tempering, by "
                "PMMLangevin(replicas=8). To keep near the start, give it find_wells=False."
            )
            findings.append(Finding(text, Severity.FATAL if is_in_vain else Severity.FAULT))
        return findings
