"""The wells that a chain knows, as statistics.

A step can only report numbers with each draw. So each draw carries one row of the table in turn.
"""

import math
from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler import _names
from pimc_sampler.dynamics.chain import Chain
from pimc_sampler.estimators.recording import recipes_of
from pimc_sampler.moves.well_jumps import WellJumps
from pimc_sampler.ops.bead_functions import BeadGraph
from pimc_sampler.ops.point_functions import is_random
from pimc_sampler.periodic import nearest_image

_MOST_ENTRIES = 8
# Statistics: two after a ring's name, and one after an estimator's.
WELL, WELLS, AT_WELLS = (_names.AUXILIARY + x for x in ("well", "wells", "at_wells"))


class WellLog:
    """A row holds its number, the energy, the expected share, the bottom and the widths.

    Each small observable also reports its value at that row's bottom.
    """

    def __init__(self, model: pm.Model, q: Any, jumps: WellJumps) -> None:
        self._jumps, self._current, self._table = jumps, q.name + WELL, q.name + WELLS
        self._operators: dict[str, BeadGraph] = {
            name + AT_WELLS: recipe.operator
            for name, recipe in recipes_of(model, q).items()
            if recipe.operator
            and recipe.operator.shape == recipe.shape
            and math.prod(recipe.shape) <= _MOST_ENTRIES
            and not is_random(recipe.operator)
        }
        for graph in self._operators.values():  # compiles it, which a chain's thread must not
            graph.at(np.array(jumps.ring.first_bead))
        sizes = {self._table: 3 + 2 * jumps.ring.springs.mass.size}
        sizes |= {name: math.prod(graph.shape) for name, graph in self._operators.items()}
        self.blanks: dict[str, Any] = {name: np.full(size, np.nan) for name, size in sizes.items()}
        self.blanks[self._current] = np.int8(-1)
        self.forget()

    def forget(self) -> None:
        """The wells, or what is known of them, have changed."""
        self._rows: list[dict[str, Any]] = []

    def statistics(self, chain: Chain, number: int) -> dict[str, Any]:
        jumps = self._jumps
        if not jumps.count:
            return self.blanks
        if not self._rows:
            self._rows = [self._row(well, share) for well, share in enumerate(jumps.shares)]
        row = self._rows[number % jumps.count]
        row[self._current] = jumps.transport.well_of(chain.modes[0], len(chain.modes) ** -0.5)
        return row

    def _row(self, well: int, share: float) -> dict[str, Any]:
        jumps, path = self._jumps, self._jumps.ring.path
        bottom = nearest_image(jumps.well_bottoms[well], path.periods)
        energy = jumps.well_energies[well] / path.springs.beta
        row = {self._table: np.array([well, energy, share, *bottom, *jumps.well_widths[well]])}
        bead = bottom.reshape(path.springs.bead_shape)
        return row | {name: np.ravel(graph.at(bead)) for name, graph in self._operators.items()}
