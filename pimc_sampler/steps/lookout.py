"""Watching for what would make an average wrong while its error bar stays small."""

import math
from typing import Any

import numpy as np

from pimc_sampler import _names
from pimc_sampler.dynamics import audit, start, workspace
from pimc_sampler.dynamics.chain import Chain
from pimc_sampler.dynamics.saved import Saved
from pimc_sampler.landscape.winding import NEGLIGIBLE, free_weights, winding_share
from pimc_sampler.model.description import Ring
from pimc_sampler.model.surveys import Surveyor

# A fall of this many kT, and 3 more for each coordinate of each bead, is no thermal fluctuation.
_FALL = 100.0
_LOOK_AGAIN = 50
_SWELL_EVERY = 2


def may_wind(ring: Ring) -> bool:
    return bool(np.max(free_weights(ring.springs, ring.path.periods)) > NEGLIGIBLE)


class Lookout(Saved):
    """Its statistics are `_names.NOTES`, `MISSED_VIRIAL` and `WINDING_SHARE`."""

    _SAVED = ("notes", "in_hole", "highest_logp", "n_watched", "suspects_jump", "winding_share")

    def __init__(
        self, name: str, ring: Ring | None, surveyor: Surveyor | None, is_smooth: bool
    ) -> None:
        self._surveyor, self.is_smooth = surveyor, is_smooth
        self._notes, self._missed, self._winding = (
            name + suffix for suffix in (_names.NOTES, _names.MISSED_VIRIAL, _names.WINDING_SHARE)
        )
        self.dtypes: dict[str, Any] = {self._notes: np.int8}
        # A calculator must not be called for this, and a wall that is declared is no fault.
        self._swells = ring is not None and ring.path.bounds is None and not ring.forces.costly
        if self._swells:
            self.dtypes[self._missed] = np.float32
        if ring is not None and may_wind(ring):
            self.dtypes[self._winding] = np.float32
        self.notes = self.n_watched = 0
        self.in_hole = self.suspects_jump = False
        self.highest_logp = self.winding_share = math.nan

    def begin(self, bead: np.ndarray, rest_logp: float, notes: int, seamless: bool) -> None:
        """`bead` and `rest_logp` are those of the chain's start, before it was moved."""
        self.notes, self.n_watched, self.in_hole = notes, 0, False
        self.highest_logp, self.suspects_jump = rest_logp, not (self.is_smooth and seamless)
        if self._surveyor is not None and self._winding in self.dtypes:
            share = self._surveyor.ask(winding_share, bead)
            self.winding_share = math.nan if share is None else share

    def watch(
        self, chain: Chain, status: int, rng: np.random.Generator, tuning: bool
    ) -> tuple[dict[str, Any], int]:
        """The statistics of the chain's present draw, and the gradients that they took."""
        self.n_watched += 1
        before, missed = chain.n_probes, math.nan
        fell = chain.rest_logp > self.highest_logp + _FALL + 3 * chain.beads.size
        if fell or (self.in_hole and self.n_watched % _LOOK_AGAIN == 0):
            # It may be on its way to a deep well, where it will come to rest.
            self.highest_logp, self.in_hole = chain.rest_logp, start.is_falling(chain, rng)
        if not tuning:
            self.suspects_jump |= status == workspace.NOT_FINITE
            if self.suspects_jump and self._swells and self.n_watched % _SWELL_EVERY == 0:
                missed = audit.missed_virial(chain)
        stats: dict[str, Any] = {self._notes: self.notes | _names.NO_FLOOR * self.in_hole}
        if self._swells:
            stats[self._missed] = missed
        if self._winding in self.dtypes:
            stats[self._winding] = self.winding_share
        return stats, chain.n_probes - before
