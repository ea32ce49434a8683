"""The exact move that adds, removes and shifts kinks."""

import math
from typing import Any

import numpy as np

from pimc_sampler import _names
from pimc_sampler.methods.tunnelling import kernels
from pimc_sampler.methods.tunnelling.carrying import carried
from pimc_sampler.methods.tunnelling.kink_sequence import KinkSequence, Reading, propose, read
from pimc_sampler.methods.tunnelling.landscape import Landscape, find_landscape
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.moves import ChainMove, LogDensity, Move, Proposal, attempt_or_undo
from pimc_sampler.sampler.setup import Setup

# After a ring's name: its number of kinks, the estimated share of the rings that have any, and
# whether the draw's kinks have changed how often it winds around a period.
KINKS = _names.AUXILIARY + "kinks"
_RATE = "kink_rate"
# A default run would not meet a smaller share once. The error bar allows for it instead.
LEAST_WEIGHT = 1e-4
# The attempts in a draw, and one more for each kink that a ring has on average.
_ATTEMPTS = 3
_MOST_ATTEMPTS = 8
# A ring without kinks is offered a pair this many times as often as it should have one. Balance
# needs a third, and the rest allows for the error of the estimate.
_EAGERNESS = 4.0


class KinkChanges(Move):
    """A move that reads the beads' kink sequence, proposes another, and carries the beads there.

    The kink sequence is a further variable, which is drawn given the beads. So the chance of
    reading each of the two from its own beads enters the test.
    """

    name = "kink"

    def __init__(self, ring: Ring, landscape: Landscape) -> None:
        super().__init__(ring)
        self._landscape = landscape
        self._link = landscape.pes.link
        self._known: list[tuple[np.ndarray, Reading]] = []

    def reading(self, value: np.ndarray) -> Reading:
        """Read the beads' kinks. The present beads and the last proposal are remembered."""
        found = [reading for beads, reading in self._known if beads is value]
        reading = found[0] if found else read(self._landscape, self._scaled(value))
        self._known = [(value, reading), *(x for x in self._known if x[0] is not value)][:2]
        return reading

    def _scaled(self, value: np.ndarray) -> np.ndarray:
        return value.reshape(len(value), -1) / self._link

    def _chance_to_try(self, sequence: KinkSequence) -> float:
        return 1.0 if sequence.kinks else min(_EAGERNESS * self._landscape.weight, 1.0)

    def propose(self, value: np.ndarray, density: LogDensity, rng: np.random.Generator) -> Proposal:
        refusal = Proposal(value, -math.inf)
        if (before := self.reading(value)).crossings is None:
            return refusal
        old = before.sequence(self._landscape, rng)
        if rng.random() > self._chance_to_try(old) or not (change := propose(old, rng)):
            return refusal
        scaled, log_ratio = carried(self._scaled(value), change)
        beads = (scaled * self._link).reshape(value.shape)
        after = self.reading(beads)
        new = change.new
        if after.crossings is None or not (new.kinks or after.well == new.only_well):
            return refusal
        log_ratio += new.log_chance(after.crossings) - old.log_chance(before.crossings)
        log_ratio += change.reversed().log_chance - change.log_chance
        log_ratio += math.log(self._chance_to_try(new) / self._chance_to_try(old))
        if not math.isfinite(log_ratio):
            return refusal
        return Proposal(beads, density(beads) - density(value) + log_ratio)


class Tunnelling(ChainMove):
    """This changes the kinks between the jumps' wells, and needs no saved state but those."""

    name = "tunnelling"
    suits_blocks = True
    kernels = (kernels.nearest_sites, kernels.to_noise, kernels.from_noise, kernels.fade)

    def __init__(self, setup: Setup, jumps: WellJumps) -> None:
        self._jumps = jumps
        self._surveyor = setup.surveyor
        self._statistic = setup.q.name + KINKS
        self.blanks = {_RATE: np.float64(np.nan), self._statistic: np.zeros(3, np.float32)}
        self._bottoms: np.ndarray | None = None

    @classmethod
    def suits(cls, setup: Setup, jumps: WellJumps) -> bool:
        """Tell whether a ring has several wells, or data that may bring wells later."""
        if not (jumps.is_expected and jumps.survey):
            return False
        bottoms = np.array([well.bottom for well in jumps.survey.wells])
        return setup.surveyor.has_data or bool(setup.surveyor.ask(find_landscape, bottoms))

    @property
    def landscape(self) -> Landscape | None:
        if self._bottoms is not self._jumps.well_bottoms:
            self._bottoms = self._jumps.well_bottoms
            self._landscape = self._surveyor.ask(find_landscape, self._bottoms)
        return self._landscape

    @property
    def is_resting(self) -> bool:
        return self.landscape is None or self.landscape.weight < LEAST_WEIGHT

    @property
    def hides_motion(self) -> bool:
        return not self.is_resting

    def make(self, chain: Chain, rng: np.random.Generator, tuning: bool) -> dict[str, Any]:
        if (landscape := self.landscape) is None:
            return {}
        if self.is_resting:
            return {self._statistic: np.array([0, landscape.weight, 0], np.float32)}
        move = KinkChanges(self._jumps.ring, landscape)
        beads = chain.beads.copy()
        n_attempts = min(_ATTEMPTS + int(landscape.mean_kinks), _MOST_ATTEMPTS)
        n_accepted = 0
        winding = self._winding(beads)
        for _ in range(n_attempts):
            new, _ = attempt_or_undo(move, beads, chain.logp_at, chain, rng, tuning)
            n_accepted += new is not beads
            beads = new
        # A centroid that kinks have carried to another well is no sign that jumps are needless.
        self._jumps.last_well = -1
        has_wound = np.any(self._winding(beads) != winding)
        row = np.array([move.reading(beads).n_kinks, landscape.weight, has_wound], np.float32)
        return {_RATE: np.float64(n_accepted / n_attempts), self._statistic: row}

    def _winding(self, beads: np.ndarray) -> np.ndarray:
        return np.round(np.ravel(beads[-1] - beads[0]) / self._jumps.ring.path.periods)
