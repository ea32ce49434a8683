"""Moves on the beads, made before each draw's trajectories."""

import numpy as np

from pimc_sampler.diagnostics.base import Feature, Setup
from pimc_sampler.diagnostics.block import Draw
from pimc_sampler.sampler.moves import BEAD_MOVES, Move, attempt_on_chain, statistic_of


class GlobalMoves(Feature):
    """Makes the moves in `BEAD_MOVES`. A feature with moves of its own derives from it."""

    name = "moves"

    def __init__(self, setup: Setup) -> None:
        self.moves = [kind(setup.ring) for kind in self.kinds(setup) if setup.ring]
        self.blanks = {statistic_of(move): np.float64(np.nan) for move in self.moves}

    @classmethod
    def kinds(cls, setup: Setup) -> list[type[Move]]:
        return [kind for kind in BEAD_MOVES if setup.ring and kind.suits(setup.ring)]

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return bool(cls.kinds(setup))

    def parts(self) -> dict[str, Move]:
        return {move.name: move for move in self.moves}

    def begin(self, draw: Draw, bead: np.ndarray, rest_logp: float) -> None:
        for move in self.moves:
            move.begin(bead, draw.tuning)

    @property
    def acts_before(self) -> bool:
        return bool(self.moves)

    def before(self, draw: Draw) -> None:
        for move in self.moves:
            if move.is_due(draw.rng, draw.tuning):
                rate, gradients = attempt_on_chain(move, draw.chain, draw.rng, draw.tuning)
                draw.gradients += gradients
                if statistic_of(move) in self.blanks:
                    draw.stats |= rate
