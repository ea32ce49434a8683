"""Learning the bias. A window drags the ring to both ends, and then the ring roams between them.

After each round, the bias is minus the profile that all mean forces so far give, as in the adaptive
biasing force of Darve and Pohorille (J. Chem. Phys. 115, 9169). It need only be roughly right,
since it is frozen before any draw is kept.
"""

import numpy as np

from pimc_sampler._saved import Saved
from pimc_sampler.studies.barriers.bias import Flattener, Window, density_of, numbers_for, walls_of
from pimc_sampler.studies.barriers.grid import N_CELLS
from pimc_sampler.studies.barriers.mean_force import Samples
from pimc_sampler.studies.barriers.regression import Regression

# Draws: for the chain to find its step at the start, in a window, and in the first free round.
_OPENING = 30
_IN_A_WINDOW = 8
_ROAMING = 60
_GROWTH = 1.5
_MOST_FREE_ROUNDS = 10
# In cells: how far ahead of the ring a window lies, how far beyond an end it goes, how near to an
# end is near enough, and the widest stretch without a draw that the spline may bridge.
_LEAD = 4.0
_BEYOND = 2.0
_NEAR = 0.5
_WIDEST_GAP = 2.0
# A window pulls with 1 kT for each cell at first, and twice as hard after each round in vain.
_HARDEST_PULL = 300.0
# In kT. The weights of a higher profile would not fit in a float.
_HIGHEST = 600.0
# In draws. It smooths the mean force over about a cell.
_SMOOTHING = 2.0
# A noisy place gets at most so many times the draws of a quiet one, and noise of less than so many
# kT for each cell is not worth following.
_MOST_SHARE = 6.0
_QUIET = 0.01
# Mean forces miss a ledge, and a slow motion fools them. So from this free round on, the bias also
# rises where the ring has lingered, by up to so many kT in a round.
_FIRST_FILLING = 6
_MOST_FILLING = 2.0
# The interval is covered once the free ring has swept so many parts there and back, since one way
# it could have slid down a step in the bias.
_PARTS = 8
_SWEEPS = 2


class Flattening(Saved):
    """Give the chain `numbers`, make `n_draws`, and `learn` from their rows, until it `is_done`."""

    _SAVED = ("rows", "place", "goal", "pull", "n_free", "first_free", "filling", "is_done")

    def __init__(self, flattener: Flattener, start: float, is_even: bool) -> None:
        """The draws are to be spread evenly if the profile will come from their histogram."""
        self._flattener = flattener
        self._grid = grid = flattener.grid
        self._is_even = is_even
        self.rows = np.zeros((0, 0))
        # Where the ring is, and where it is being dragged to. That is NaN once it is free.
        self.place = self.goal = float(flattener.place_of(start))
        self.pull = 1.0
        self.n_free = 0
        self.first_free = 0
        # What the profile is taken to have beyond its mean forces, at the grid's nodes.
        self.filling = np.zeros(len(grid.nodes))
        self.is_done = False

    @property
    def is_dragging(self) -> bool:
        return not np.isnan(self.goal)

    @property
    def n_draws(self) -> int:
        if not self.rows.size:
            return _OPENING
        return _IN_A_WINDOW if self.is_dragging else round(_ROAMING * _GROWTH**self.n_free)

    @property
    def _lead(self) -> float:
        """Far from the interval it is longer."""
        grid = self._grid
        outside = abs(self.place - np.clip(self.place, grid.start, grid.end))
        return float(max(_LEAD * grid.cell, outside / 4))

    def numbers(self) -> np.ndarray:
        window = walls_of(self._grid)
        if self.is_dragging:
            centre = self.place + np.clip(self.goal - self.place, -self._lead, self._lead)
            window = Window(centre, 0.0, _LEAD * self.pull / self._lead**2)
        return numbers_for(self._grid, self._slopes(), window)

    def _slopes(self) -> np.ndarray:
        grid = self._grid
        slopes = np.gradient(self.filling, grid.nodes)
        samples = Samples.of(self.rows) if self.rows.size else None
        if samples is None or not (is_held := grid.holds(samples.place)).any():
            return slopes
        # Negative weights could leave a few draws without a fit.
        samples = samples._replace(sign=abs(samples.sign))
        if self.is_dragging:  # there are too few draws for control variates
            samples = samples._replace(controls=samples.controls[:, :0])
        regression = Regression(grid, samples, is_held)
        if not regression.weights.any():
            return slopes
        sums = regression.sums(slice(None))
        factors = regression.solve(regression.reduced(sums), N_CELLS, _SMOOTHING)
        seen = np.clip(grid.points, samples.place[is_held].min(), samples.place[is_held].max())
        if np.ptp(regression.profile(factors, seen)) > _HIGHEST:
            raise self._unreachable(f"the free energy has changed by over {_HIGHEST:.0f} kT")
        if not (self._is_even or self.is_dragging):
            shares = self._due_shares(samples.place[is_held], regression.residuals(sums)[is_held])
            slopes += np.gradient(np.log(shares), grid.nodes)
        return slopes + regression.profile(factors, grid.nodes, 1)

    def _due_shares(self, places: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Spread half of the draws evenly, and put half where the mean force is noisy."""
        noise = density_of(self._grid, places, residuals**2) / (
            density_of(self._grid, places) + 1e-3
        )
        return np.minimum(1 + noise / max(noise.mean(), _QUIET**2), _MOST_SHARE)

    def learn(self, rows: np.ndarray) -> None:
        self.rows = np.concatenate([self.rows, rows]) if self.rows.size else rows
        places = Samples.of(rows).place
        if self.is_dragging:
            self._drag(places)
        else:
            self._roam(places)

    def _drag(self, places: np.ndarray) -> None:
        lead = self._lead
        distance = abs(self.goal - self.place)
        shifts = self._flattener.coordinate.gap(places[len(places) // 2 :], self.place)
        self.place = float(self._flattener.place_of(self.place + np.median(shifts)))
        has_moved = distance - abs(self.goal - self.place) > lead / _LEAD
        self.pull = max(self.pull / 2, 1.0) if has_moved else 2 * self.pull
        goal = self._next_goal()
        if not abs(goal - self.goal) < lead:
            self.pull = 1.0
        self.goal = goal
        self.first_free = len(self.rows)
        if self.pull > _HARDEST_PULL:
            raise self._unreachable("no pull brings it further, as at a wall or a high jump")

    def _next_goal(self) -> float:
        """A stretch that the ring has fallen through comes first, since it is steep."""
        grid = self._grid
        seen = np.sort(Samples.of(self.rows).place).clip(grid.low, grid.high)
        goals = ((seen[1:] + seen[:-1]) / 2)[np.diff(seen) > _WIDEST_GAP * grid.cell]
        if not goals.size:
            # On a circle the two ends are one stretch.
            near = _WIDEST_GAP if grid.is_closed else _NEAR
            is_open = abs(seen[[0, -1]] - [grid.low, grid.high]) > near * grid.cell
            goals = (grid.low - _BEYOND * grid.cell, grid.high + _BEYOND * grid.cell)
            goals = np.array(goals)[is_open]
        return float(min(goals, key=lambda x: abs(x - self.place), default=np.nan))

    def _roam(self, places: np.ndarray) -> None:
        grid = self._grid
        self.n_free += 1
        self.is_done = self._n_sweeps() >= _SWEEPS or self.n_free >= _MOST_FREE_ROUNDS
        if self.n_free >= _FIRST_FILLING and not self.is_done:
            self.first_free = len(self.rows)
            density = density_of(self._grid, places)
            shares = density / density.mean().clip(1e-9)
            gains = np.clip(np.log(shares + 1e-9), -_MOST_FILLING, _MOST_FILLING)
            self.filling -= np.interp(grid.nodes.clip(grid.low, grid.high), grid.nodes, gains)

    def _n_sweeps(self) -> int:
        """The number of times that the free ring has been in every part."""
        edges = np.linspace(self._grid.low, self._grid.high, _PARTS + 1)[1:-1]
        count = 0
        visited = set()
        for part in np.digitize(Samples.of(self.rows[self.first_free :]).place, edges):
            visited.add(part)
            if len(visited) == _PARTS:
                count += 1
                visited = {part}
        return count

    def _unreachable(self, reason: str) -> ValueError:
        grid = self._grid
        return ValueError(
            f"interval=({grid.low:g}, {grid.high:g}) cannot be reached: f has come to "
            f"{self.place:.4g}, and {reason}. Narrow the interval, or check its unit. If f is an "
            "angle that jumps there, give its period=."
        )
