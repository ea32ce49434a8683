"""Jumps between wells."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pimc_sampler._jit.decorators import address_of
from pimc_sampler._saved import Saved, Slot
from pimc_sampler.methods.wells import kernels as wk
from pimc_sampler.methods.wells.search import MOST_COORDINATES
from pimc_sampler.methods.wells.well import Well
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler import slate as sl
from pimc_sampler.sampler.chain import CompiledMove, States
from pimc_sampler.sampler.workspace import MODES

# Warm-up first tries all wells alike, for so many draws and so many more for each well.
_LEARNING = 80
_LEARNING_PER_WELL = 4
# The factor on jumps between wells that the dynamics joins with ease.
_EASY_ODDS = 0.005
_RAREST = 0.01
# Wells with a smaller share are not worth a jump. The error bar allows for them instead.
_LEAST_SHARE = 1e-4


class WellJumps(Saved):
    """Shifts the centroid and rescales each mode, so that one well's oscillator maps on another's.

    An attempt costs one gradient, and is made about as often as it could succeed.
    """

    name = "well_jump"
    _SAVED = (
        "well_bottoms",
        "well_energies",
        "well_centres",
        "well_axes",
        "well_squares",
        "well_widths",
        "jumps_learnt",
        "jumps_tried",
        "jumps_reach",
        "well_passages",
        "last_well",
        "well",
    )
    jumps_learnt = Slot(wk.N_LEARNT, int)
    last_well = Slot(wk.LAST_WELL, int)
    # The one that a jump last reached in warm-up.
    well = Slot(sl.LABEL, int)

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self.numbers = np.zeros(wk.N_SLATE)
        self.use([])

    @classmethod
    def suits(cls, ring: Ring) -> bool:
        small = ring.springs.mass.size <= MOST_COORDINATES
        # With explicit levels, the beads cannot leave for another level's well by themselves.
        return small and not (ring.forces.costly or ring.action.has_level_variable)

    def use(self, wells: list[Well]) -> None:
        """Start a chain with these wells."""
        count = len(wells)
        width = self.ring.springs.mass.size
        self.well_energies = np.array([well.energy for well in wells])
        self.well_bottoms, self.well_centres, self.well_squares, self.well_widths = (
            np.reshape([getattr(well, part) for well in wells], (count, width))
            for part in ("bottom", "centre", "squares", "widths")
        )
        self.well_axes = np.reshape([well.axes for well in wells], (count, width, width))
        self.jumps_learnt = 0
        self.last_well = -1
        self.well = 0
        self.jumps_tried, self.jumps_reach, self.well_passages = np.zeros((3, count, count))
        self._link()

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        super().restore(saved)
        self._link()

    def _link(self) -> None:
        """Lay the wells out as `kernels.wells` reads them."""
        springs = self.ring.springs
        count, width = self.well_centres.shape
        self.count: int = count
        self._learning: bool | None = None
        self._pairs = np.array(
            [self.jumps_tried, self.jumps_tried, self.jumps_reach, self.well_passages]
        )
        _, self.jumps_tried, self.jumps_reach, self.well_passages = self._pairs
        self._wells: np.ndarray = np.zeros((count, wk.N_COLUMNS))
        root_mass = np.sqrt(springs.mass.ravel())
        vectors = self._wells[:, : wk.SCRATCH].reshape(count, 4, wk.MOST)[..., :width]
        vectors[:, 0] = self.well_centres
        vectors[:, 1] = self.well_squares
        vectors[:, 2] = self.ring.path.periods
        vectors[:, 3] = root_mass
        matrices = self._wells[:, wk.AXES : wk.HEIGHT].reshape(count, 2, wk.MOST, wk.MOST)
        scales = np.sqrt(springs.beta * self.well_squares)[:, :, None] * root_mass
        matrices[:, 0, :width, :width] = self.well_axes
        matrices[:, 1, :width, :width] = scales * self.well_axes.mT
        self._wells[:, wk.HEIGHT] = self.well_energies - self.well_energies.min(initial=np.inf)
        # Each real mode has a frequency in each well and along each of its axes.
        squares = springs.eigenvalues + self.well_squares[:, None]
        self._wells[:, wk.LOG_VOLUME] = -0.5 * np.log(squares).sum(axis=(1, 2))
        self._eigenvalues = springs.eigenvalues.flatten()
        self._scratch = np.zeros((2, wk.MOST))
        arrays = (self.numbers, self._wells, self._pairs, self._eigenvalues, self._scratch)
        self._data = np.array([springs.n_beads, width, count, *(x.ctypes.data for x in arrays)])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    @property
    def _oscillators_shares(self) -> np.ndarray:
        log_weights = self._wells[:, wk.LOG_VOLUME] - self._wells[:, wk.HEIGHT]
        weights = np.exp(log_weights - log_weights.max())
        return weights / weights.sum()

    @property
    def shares(self) -> np.ndarray:
        """The oscillators' shares, raised where jumps have found more weight than that."""
        shares = self._oscillators_shares
        reach = shares @ (self.jumps_reach / np.maximum(self.jumps_tried, 1))
        raised = np.maximum(shares, reach * (shares < 0.01))
        return raised / raised.sum()

    @property
    def _enough(self) -> int:
        return _LEARNING + _LEARNING_PER_WELL * self.count

    def compiled(self, tuning: bool) -> CompiledMove | None:
        """For the next draws. Call `review` after them."""
        if self.count < 2:
            return None
        if (learning := tuning and self.jumps_learnt < self._enough) != self._learning:
            self._plan(learning)
            self._move = CompiledMove(self.numbers, address_of(wk.jump), self._data.ctypes.data)
        return self._move

    def review(self) -> None:
        if self._learning and self.numbers[sl.PAUSE] and not self._basins().any():
            self.jumps_learnt += self._enough  # there is no more to learn

    def _plan(self, learning: bool) -> None:
        """How often to try, and the chance of each target from each well if so."""
        self._learning = learning
        self.numbers[wk.ENOUGH] = self._enough
        shares = np.maximum(self._oscillators_shares if learning else self.shares, 1e-100)
        odds = np.minimum(shares / shares[:, None], 1.0) ** 0.5 * (1 - np.eye(self.count))
        if learning:
            odds = odds + 0.2 * (1 - np.eye(self.count)) / self.count
            frequency = 1.0
            least = 0.0
        else:
            basins = self._basins()
            odds *= np.where(basins == basins[:, None], _EASY_ODDS, 1.0)
            needed = np.sort(shares)[-2] > _LEAST_SHARE or self.jumps_learnt < _LEARNING
            frequency = needed * float(np.clip(3 * shares @ odds.sum(axis=1), _RAREST, 1.0))
            least = max(frequency, _RAREST)
        self._pairs[wk.ODDS] = odds / np.maximum(odds.sum(axis=1, keepdims=True), least)
        self.numbers[wk.FREQUENCY] = frequency

    def _basins(self) -> np.ndarray:
        """A label for each well, which those share that the dynamics joins with ease."""
        easy = self.well_passages + self.well_passages.T >= wk.EASY_PASSAGES
        return connected_components(easy, directed=False)[1]

    def wells_of(self, states: States) -> np.ndarray:
        out = np.empty(len(states.rows), np.int64)
        springs = self.ring.springs
        scale = springs.n_beads**-0.5
        width = springs.mass.size
        wk.nearest_wells(states.rows, MODES, scale, self._wells, width, out)
        return out
