"""All that can take a chain where its dynamics would not: moves on the beads, and replicas."""

from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler import _names
from pimc_sampler.dynamics.chain import Chain
from pimc_sampler.dynamics.replicas import Replicas
from pimc_sampler.landscape.search import find_wells
from pimc_sampler.model.surveys import Surveyor
from pimc_sampler.moves import Move, WellJumps
from pimc_sampler.moves.metropolis import attempt_on_chain, statistic_of
from pimc_sampler.steps.well_log import WellLog


class Explorer:
    """`blanks` holds each of its statistics as it is when there is nothing to report."""

    def __init__(
        self,
        model: pm.Model,
        q: Any,
        moves: list[Move],
        surveyor: Surveyor | None,
        replicas: Replicas | None,
    ) -> None:
        self._moves, self._surveyor, self.replicas = moves, surveyor, replicas
        self._jumps = next((move for move in moves if isinstance(move, WellJumps)), None)
        self._log, self._ladder = None, q.name + _names.REPLICAS
        # The well that the last jump reached.
        self.well = 0
        self.blanks: dict[str, Any] = {statistic_of(move): np.float64(np.nan) for move in moves}
        if self._jumps and surveyor:
            survey = surveyor.ask(find_wells, self._jumps.ring.first_bead)
            if survey is None or (len(survey.wells) == 1 and not surveyor.has_data):
                del self.blanks[statistic_of(self._jumps)]
            else:
                self._log = WellLog(model, q, self._jumps)
                self.blanks |= self._log.blanks
                self._jumps.use(survey.wells)
                if survey.wells:  # compiles it, so that forked workers inherit that
                    self._jumps.transport.well_of(survey.wells[0].centre)
        if replicas:
            self.blanks[self._ladder] = np.full_like(replicas.statistics(), np.nan)

    def begin(self, bead: np.ndarray, tuning: bool) -> int:
        """A chain starts from `bead`. Returns the bits of `_names.NOTES` that the search sets."""
        self.well = 0
        for move in self._moves:
            move.begin(bead, tuning)
        if self._jumps is None or self._surveyor is None:
            return 0
        survey = self._surveyor.ask(find_wells, bead) if tuning else None
        self._jumps.use(survey.wells if survey else [])
        if self._log:
            self._log.forget()
        if survey is None:
            return 0
        return (
            _names.SEARCHED * survey.complete
            | _names.NO_FLOOR * survey.no_floor
            | _names.OUT_OF_REACH * survey.out_of_reach
        )

    def explore(
        self, chain: Chain, rng: np.random.Generator, tuning: bool
    ) -> tuple[dict[str, Any], int]:
        """Before a draw's dynamics. Returns statistics, and the number of gradients."""
        stats, total = self.blanks.copy(), 0
        for move in self._moves:
            if move.is_due(rng, tuning):
                moved, rate, gradients = attempt_on_chain(move, chain, rng, tuning)
                total += gradients
                if statistic_of(move) in stats:
                    stats |= rate
                if moved and tuning and move is self._jumps:
                    self.well = self._jumps.well_of(chain.beads)
        if self.replicas:
            total += self.replicas.advance(chain, rng, tuning)
            stats[self._ladder] = self.replicas.statistics()
        return stats, total

    def whereabouts(self, chain: Chain, number: int) -> dict[str, Any]:
        """The statistics on wells for the draw `number`, which the chain has just made."""
        return self._log.statistics(chain, number) if self._log else {}

    def save(self) -> dict[str, np.ndarray]:
        saved = {"well": np.array(self.well)} | (self.replicas.save() if self.replicas else {})
        for move in self._moves:
            saved |= move.save()
        return saved

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self.well = int(saved["well"])
        for part in (*self._moves, *filter(None, [self.replicas])):
            part.restore(saved)
        if self._log:
            self._log.forget()
