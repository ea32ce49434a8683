"""Moves other than Langevin dynamics. They know nothing of PyMC's step protocol."""

from pimc_sampler.moves.base import Move

# `PMMLangevin` offers each of these that suits its ring, before every draw. The built-in moves
# belong to their features.
BEAD_MOVES: list[type[Move]] = []
