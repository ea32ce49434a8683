"""Jumps between wells."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pimc_sampler.landscape.search import MOST_COORDINATES
from pimc_sampler.landscape.transport import Transport
from pimc_sampler.landscape.well import Well
from pimc_sampler.model.description import Ring
from pimc_sampler.moves.base import Density, Move, Proposal

# Warm-up first tries all wells alike, for so many draws and so many more for each well.
_LEARNING, _LEARNING_PER_WELL = 80, 4
# Wells between which the dynamics passed this often in that time need fewer jumps.
_EASY_PASSAGES, _EASY_ODDS = 2, 0.005
_RAREST = 0.01
# Wells with a smaller share are not worth a jump. The error bar allows for them instead.
_LEAST_SHARE = 1e-4


class WellJumps(Move):
    """Shifts the centroid and rescales each mode, so that one well's oscillator maps on another's.

    An attempt costs one gradient, and is made about as often as it could succeed.
    """

    name = "well_jump"
    _SAVED = (
        "well_bottoms", "well_energies", "well_centres", "well_axes", "well_squares", "well_widths",
        "jumps_learnt", "jumps_tried", "jumps_reach", "well_passages", "last_well", "well",
    )  # fmt: skip

    def __init__(self, ring: Ring) -> None:
        super().__init__(ring)
        self.use([])

    @classmethod
    def suits(cls, ring: Ring) -> bool:
        small = ring.springs.mass.size <= MOST_COORDINATES
        # With explicit levels, the beads cannot leave for another level's well by themselves.
        return small and not (ring.forces.costly or ring.action.has_level_variable)

    def use(self, wells: list[Well]) -> None:
        """Start a chain with these wells."""
        count, width = len(wells), self.ring.springs.mass.size
        self.well_energies = np.array([well.energy for well in wells])
        self.well_bottoms, self.well_centres, self.well_squares, self.well_widths = (
            np.reshape([getattr(well, part) for well in wells], (count, width))
            for part in ("bottom", "centre", "squares", "widths")
        )
        self.well_axes = np.reshape([well.axes for well in wells], (count, width, width))
        # `well` is the one that a jump last reached in warm-up.
        self.jumps_learnt, self.last_well, self.well = 0, -1, 0
        self.jumps_tried, self.jumps_reach, self.well_passages = np.zeros((3, count, count))
        self._link()

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        super().restore(saved)
        self._link()

    def _link(self) -> None:
        self.count, path = len(self.well_energies), self.ring.path
        self._odds: np.ndarray | None = None
        if self.count:
            self.transport = Transport(
                path.springs,
                path.periods,
                self.well_energies,
                self.well_centres,
                self.well_axes,
                self.well_squares,
            )

    @property
    def shares(self) -> np.ndarray:
        """The oscillators' shares, raised where jumps have found more weight than that."""
        shares = self.transport.shares()
        reach = shares @ (self.jumps_reach / np.maximum(self.jumps_tried, 1))
        raised = np.maximum(shares, reach * (shares < 0.01))
        return raised / raised.sum()

    def is_due(self, rng: np.random.Generator, tuning: bool) -> bool:
        if self.count < 2:
            return False
        learning = tuning and self.jumps_learnt < _LEARNING + _LEARNING_PER_WELL * self.count
        if self._odds is None or learning != self._learning:
            self._plan(learning)
        return self._frequency > 0 and rng.random() < self._frequency

    def _plan(self, learning: bool) -> None:
        """The chance of each target from each well, given that an attempt is made."""
        self._learning: bool = learning
        shares = np.maximum(self.transport.shares() if learning else self.shares, 1e-100)
        odds = np.minimum(shares / shares[:, None], 1.0) ** 0.5 * (1 - np.eye(self.count))
        if learning:
            odds, self._frequency = odds + 0.2 * (1 - np.eye(self.count)) / self.count, 1.0
            self._odds = odds / odds.sum(axis=1, keepdims=True)
            return
        basins = self._basins()
        odds *= np.where(basins == basins[:, None], _EASY_ODDS, 1.0)
        needed = np.sort(shares)[-2] > _LEAST_SHARE or self.jumps_learnt < _LEARNING
        self._frequency = needed * float(np.clip(3 * shares @ odds.sum(axis=1), _RAREST, 1.0))
        self._odds = odds / np.maximum(
            odds.sum(axis=1, keepdims=True), max(self._frequency, _RAREST)
        )

    def _basins(self) -> np.ndarray:
        """A label for each well, which those share that the dynamics joins with ease."""
        easy = self.well_passages + self.well_passages.T >= _EASY_PASSAGES
        return connected_components(easy, directed=False)[1]

    def well_of(self, beads: np.ndarray) -> int:
        return self.transport.well_of(beads.reshape(len(beads), -1).sum(axis=0), 1 / len(beads))

    def propose(self, value: np.ndarray, density: Density, rng: np.random.Generator) -> Proposal:
        assert self._odds is not None
        old, (choice, mirror) = self.well_of(value), rng.random(2).tolist()
        new = int(self._odds[old].cumsum().searchsorted(choice, side="right"))
        carried = self.transport.carry(value, old, new, mirror < 0.5) if new < self.count else None
        self._last = old, new, -np.inf
        if carried is None:
            return Proposal(value, -np.inf, np.nan if new == self.count else None)
        beads, log_jacobian = carried
        log_weight = density(beads) - density(value) + log_jacobian
        self._last = old, new, log_weight
        return Proposal(beads, log_weight + np.log(self._odds[new, old] / self._odds[old, new]))

    def learn(self, probability: float, accepted: bool) -> None:
        old, new, log_weight = self._last
        self.well = new if accepted else self.well
        if not self._learning or new == self.count:
            return
        if self.last_well not in (-1, old):
            self.well_passages[self.last_well, old] += 1
            if not self._basins().any():  # there is no more to learn
                self.jumps_learnt += _LEARNING + _LEARNING_PER_WELL * self.count
        self.jumps_learnt, self.last_well = self.jumps_learnt + 1, new if accepted else old
        self.jumps_tried[old, new] += 1
        self.jumps_reach[old, new] += np.exp(min(log_weight, 0.0)) if log_weight > -np.inf else 0.0
