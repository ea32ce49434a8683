"""Moves other than Langevin dynamics. They know nothing of PyMC's step protocol."""

from pimc_sampler.moves.base import Move
from pimc_sampler.moves.well_jumps import WellJumps
from pimc_sampler.moves.winding import WindingShifts

# `PMMLangevin` offers each of these that suits its ring, before every draw.
BEAD_MOVES: list[type[Move]] = [WellJumps, WindingShifts]
