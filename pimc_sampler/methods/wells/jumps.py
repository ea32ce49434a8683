"""Jumps between wells."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pimc_sampler._jit.decorators import address_of
from pimc_sampler._saved import Slot
from pimc_sampler.methods.wells import kernels
from pimc_sampler.methods.wells.search import Survey, find_wells
from pimc_sampler.methods.wells.well import Well
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.surveys import Surveyor
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.compiled_moves import NO_MOVE, CompiledMove, Slate
from pimc_sampler.sampler.moves import ChainMove
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.state import Draws
from pimc_sampler.sampler.warmup import Warmup

# Warm-up first tries all wells alike, for so many draws and so many more for each well.
_LEARNING = 80
_LEARNING_PER_WELL = 4
# The factor on jumps between wells that the dynamics joins with ease.
_EASY_ODDS = 0.005
_RAREST = 0.01
# Wells with a smaller share are not worth a jump. The error bar allows for them instead.
_LEAST_SHARE = 1e-4


class WellJumps(ChainMove):
    """A jump maps one well's oscillator on another's. It is tried as often as it could succeed."""

    name = "wells/well_jump"
    is_compiled = True
    suits_blocks = True
    _OF_PLACES = ("well_bottoms", "well_energies", "well_centres")
    _OF_SHAPES = ("well_axes", "well_squares", "well_widths")
    _OF_JUMPS = ("jumps_learnt", "jumps_tried", "jumps_reach", "well_passages", "last_well", "well")
    _SAVED = _OF_PLACES + _OF_SHAPES + _OF_JUMPS
    jumps_learnt = Slot("_jumper", "n_learnt")
    last_well = Slot("_jumper")
    # The one that a jump last reached in warm-up.
    well = Slot("_slate", "label")

    def __init__(self, ring: Ring, surveyor: Surveyor) -> None:
        self.ring = ring
        self.blanks = {}
        self._surveyor = surveyor
        # Whether the search from the ring's own start is to serve every chain, wherever it starts.
        self.searches_once = False
        self._slate = Slate.table()
        self._jumper = kernels.Jumper.table()
        # What a search found from the ring's own start, and later from the chain's.
        self.survey: Survey | None = surveyor.ask(find_wells, ring.first_bead)
        count = len(self.survey.wells) if self.survey else 1
        may_change = ring.plan.has_few_coordinates and (surveyor.has_data or not count)
        self.is_expected = bool(self.survey and (count > 1 or may_change))
        self.kernels = (kernels.jump, kernels.nearest_wells) if self.is_expected else ()
        self.use([])

    @classmethod
    def suits(cls, ring: Ring) -> bool:
        # With explicit levels, the beads cannot leave for another level's well by themselves.
        return ring.plan.searches_wells and not ring.action.has_level_variable

    def reset(self) -> None:
        self.use([])

    def begin(self, chain: Chain, warmup: Warmup, origin: Start) -> None:
        start = self.ring.first_bead if self.searches_once else origin.bead
        self.survey = self._surveyor.ask(find_wells, start) if origin.tuning else None
        self.use(self.survey.wells if self.survey else [])
        origin.valleys.extend(self.survey.valleys if self.survey else [])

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
        """Lay the wells out as the kernels read them."""
        self.count: int = len(self.well_centres)
        self._learning: bool | None = None
        self._wells, self._depths = self._oscillators()
        self._room = np.zeros((kernels.N_ROOMS, self.ring.springs.mass.size))
        self._eigenvalues = self.ring.springs.eigenvalues.flatten()
        routes = self._routes = kernels.JumpTally.table((self.count, self.count))
        routes["tried"] = self.jumps_tried
        routes["reach"] = self.jumps_reach
        routes["passages"] = self.well_passages
        # As views, so that what the kernel counts is saved.
        self.jumps_tried = routes["tried"]
        self.jumps_reach = routes["reach"]
        self.well_passages = routes["passages"]

        jumper = self._jumper
        jumper["n_beads"] = self.ring.springs.n_beads
        jumper["n_wells"], jumper["width"] = self.well_centres.shape
        jumper["slate_at"] = self._slate.ctypes.data
        jumper["wells_at"] = self._wells.ctypes.data
        jumper["depths_at"] = self._depths.ctypes.data
        jumper["room_at"] = self._room.ctypes.data
        jumper["beta"] = self.ring.springs.beta
        jumper["routes_at"] = routes.ctypes.data
        jumper["eigenvalues_at"] = self._eigenvalues.ctypes.data

    def _oscillators(self) -> tuple[np.ndarray, np.ndarray]:
        springs = self.ring.springs
        count, width = self.well_centres.shape
        wells = np.zeros((count, kernels.FIRST_AXIS + width, width))
        wells[:, kernels.CENTRE] = self.well_centres
        wells[:, kernels.PERIOD] = self.ring.path.periods
        wells[:, kernels.ROOT_MASS] = np.sqrt(springs.mass.ravel())
        wells[:, kernels.SQUARES] = self.well_squares
        wells[:, kernels.FIRST_AXIS :] = self.well_axes.mT
        depths = kernels.Depth.table(count)
        depths["height"] = self.well_energies - self.well_energies.min(initial=np.inf)
        # Each real mode has a frequency in each well and along each of its axes.
        squares = springs.eigenvalues + self.well_squares[:, None]
        depths["log_volume"] = -0.5 * np.log(squares).sum(axis=(1, 2))
        return wells, depths

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    @property
    def _oscillators_shares(self) -> np.ndarray:
        log_weights = self._depths["log_volume"] - self._depths["height"]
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

    def for_the_loop(self, tuning: bool) -> CompiledMove:
        if self.count < 2:
            return NO_MOVE
        if (learning := tuning and self.jumps_learnt < self._enough) != self._learning:
            self._plan(learning)
            self._move = CompiledMove(
                self._slate, address_of(kernels.jump), self._jumper.ctypes.data
            )
        return self._move

    def review(self) -> None:
        if self._learning and self._slate["wants_pause"] and not self._basins().any():
            self.jumps_learnt += self._enough  # there is no more to learn

    def _plan(self, learning: bool) -> None:
        """Set how often to try a jump, and the chance of each target from each well."""
        self._learning = learning
        self._jumper["enough"] = self._enough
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
        self._routes["odds"] = odds / np.maximum(odds.sum(axis=1, keepdims=True), least)
        self._jumper["frequency"] = frequency

    def _basins(self) -> np.ndarray:
        """A label for each well, which those share that the dynamics joins with ease."""
        easy = self.well_passages + self.well_passages.T >= kernels.EASY_PASSAGES
        return connected_components(easy, directed=False)[1]

    def wells_of(self, draws: Draws) -> np.ndarray:
        out = np.empty(len(draws.log), np.int64)
        springs = self.ring.springs
        scale = springs.n_beads**-0.5
        table = kernels.Oscillators(self._wells, self._depths, self._room, float(springs.beta))
        kernels.nearest_wells(draws.modes, scale, table, out)
        return out
