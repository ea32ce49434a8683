"""From a profile and recrossing trajectories to a rate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.signal import find_peaks
from scipy.special import logsumexp

from pimc_sampler.analysis.estimates import effective_size
from pimc_sampler.analysis.jackknife import Jackknife
from pimc_sampler.studies.barriers.bias import Window
from pimc_sampler.studies.barriers.curves import Curve
from pimc_sampler.studies.barriers.recrossing import N_TIMES, Pairs
from pimc_sampler.thresholds import MORE_EVENTS, SURELY

# In kT. A lower bump is no barrier.
_LEAST_BARRIER = 0.5
# In kT. A lower bump does not part two wells, and may be a rough profile's noise.
_LEAST_RIM = 1.0
# Across the window that trajectories start from, the profile changes by about this much.
_WINDOW_RISE = 0.12
# A trajectory lasts so many flights to the far side of the wider well and back.
_FLIGHTS = 3.0
# An end of the interval is level if its slope would change the profile by less over its side.
_LEVEL = 2.0
_NODES = 400
# The transmission is the mean over the last of these times, and the one before it is compared.
_THIRDS = np.array_split(np.arange(N_TIMES), 3)


def _snapped(value: float) -> float:
    """Round to a quarter of an octave, so that a checkpoint meets one number on any machine."""
    return float(2 ** (np.round(4 * np.log2(value)) / 4))


def top_of(curve: Curve) -> float | None:
    """Find the top of the barrier that stands highest above both its sides, if there is any."""
    peaks, found = find_peaks(curve.values.mean, prominence=_LEAST_BARRIER)
    return float(curve.grid.points[peaks[np.argmax(found["prominences"])]]) if peaks.size else None


@dataclass(frozen=True)
class DividingSurface:
    """The dividing surface at a `place` on a centroid's profile."""

    curve: Curve
    place: float
    # The value at which the reactants begin.
    low: float

    @cached_property
    def _sides(self) -> list[np.ndarray]:
        """Points from the surface to each end."""
        return [np.linspace(self.place, end, _NODES) for end in (self.low, self.curve.grid.high)]

    def heights(self, places: np.ndarray) -> Jackknife:
        """Give the free energy at `places` above that at the surface, in kT."""
        return self.curve.at(np.append(places, self.place)).of(lambda x: x[:, :-1] - x[:, -1:])

    def log_qtst(self, flux: float) -> float:
        """Give the log of the rate if no trajectory came back, from the mean forward speed."""
        return float(np.log(flux) - self.log_lengths[0].mean)

    @cached_property
    def log_lengths(self) -> list[Jackknife]:
        """The integral of the density over each side, in units of that at the surface."""
        weights = np.r_[0.5, np.ones(_NODES - 2), 0.5] / (_NODES - 1)

        def log_length(side: np.ndarray) -> Jackknife:
            return self.heights(side).of(lambda x: logsumexp(-x, 1, weights * np.ptp(side)))

        return [log_length(side) for side in self._sides]

    @property
    def error(self) -> float:
        """The error of the log of the density at the surface, among the reactants."""
        return float(np.hypot(self.log_lengths[0].error, np.ptp(self.curve.roughness)))

    def end_slope(self, side: int) -> float:
        """Give the profile's outward slope at one end, in kT a unit, or 0 if that end is level."""
        points = self._sides[side][[-_NODES // 10, -1]]
        rise, error = self.curve.difference(*points)
        is_level = abs(rise) < max(_LEVEL / 10, SURELY * error)
        return 0.0 if is_level else float(rise / np.ptp(points))

    @property
    def missing_share(self) -> float:
        """The share of the reactants that lies below their `low` end, to judge by its slope."""
        log_density = -self.heights(self._sides[0][-1:]).mean[0] - self.log_lengths[0].mean
        return float(np.exp(log_density) / max(self.end_slope(0), 1 / (self.place - self.low)))

    @property
    def has_free_reactants(self) -> bool:
        """Whether the last third of their side is level, as it is far from a lone barrier."""
        heights = self.heights(self._sides[0][-2 * (_NODES // 6) :])
        rise = heights.of(lambda x: np.diff(x.reshape(len(x), 2, -1).mean(axis=2))[:, 0])
        return bool(abs(rise.mean) < max(_LEVEL / 20, SURELY * rise.error))

    def tops(self, side: int) -> np.ndarray:
        """List the further barriers on one side, from the surface outwards."""
        points = self._sides[side]
        return points[find_peaks(self.heights(points).mean, prominence=_LEAST_RIM)[0]]

    def intermediates(self) -> tuple[float, float]:
        """Give the last barrier before each side's lowest point, as a shift from the surface."""
        shifts = []
        for side, points in enumerate(self._sides):
            lowest = points[np.argmin(self.heights(points).mean)] - self.place
            before = [x for x in self.tops(side) - self.place if abs(x) < abs(lowest)]
            shifts.append(float(before[-1]) if before else 0.0)
        return shifts[0], shifts[1]

    def window(self) -> Window:
        grid = self.curve.grid
        distances = grid.cell * 2.0 ** np.arange(-8, 3, 0.25)
        places = np.clip(self.place + np.outer([-1, 1], distances), grid.low, grid.high)
        changes = abs(self.heights(places.ravel()).mean).reshape(2, -1).mean(axis=0)
        width = distances[max(int(np.argmax(np.append(changes, np.inf) > _WINDOW_RISE)) - 1, 0)]
        return Window(self.place, 0.0, width**-2)

    def duration(self, speed: float) -> float:
        """`speed` is the coordinate's thermal one. A ring that comes back must have time to."""
        flights = []
        for side in self._sides:
            heights = self.heights(side).mean
            squares = 1 - 2 * (heights - heights[: np.argmin(heights) + 1].max())
            turn = np.argmax(np.append(squares, 0.0) <= 0.25)
            flights.append(np.sum(squares[:turn] ** -0.5) * np.ptp(side) / _NODES / speed)
        return _snapped(2 * _FLIGHTS * max(flights))

    def frequency(self, speed: float) -> float:
        """The highest, where a trajectory from the surface has the energy to go."""
        points = self.curve.grid.points[::4]
        heights = self.heights(points).mean
        bends = abs(np.diff(heights, 2)) / (points[1] - points[0]) ** 2
        return _snapped(speed * np.sqrt(np.max(bends, where=heights[1:-1] < 2, initial=1e-300)))


@dataclass(frozen=True)
class Flux:
    """`pairs` has arrays of shape (chain, pair, ...). Those that failed count as turned back."""

    surface: DividingSurface
    pairs: Pairs
    duration: float

    @cached_property
    def _weights(self) -> Jackknife:
        """Give each pair's weight. Each has a surface of its own, and all one long-time flux."""
        heights = self.surface.heights(self.pairs.place.ravel())
        return heights.of(lambda x: np.exp(-x) * self.pairs.flux.ravel() / self.pairs.flux.mean())

    @property
    def times(self) -> np.ndarray:
        return self.duration * np.arange(1, N_TIMES + 1) / N_TIMES

    @cached_property
    def _raw(self) -> np.ndarray:
        weights = self._weights.values[0].reshape(*self.pairs.place.shape, 1)
        return weights * np.nan_to_num(self.pairs.crossed)

    @cached_property
    def unreacted(self) -> np.ndarray:
        """The share of a push from equilibrium that reactions have not undone, at each time.

        Over a low barrier, the flux falls in step with it, and has a plateau only once divided by
        it (Craig, Manolopoulos and Miller's formula). What leaves by an open side never returns.
        """
        surface = self.surface
        closed = [surface.log_lengths[side].mean for side in (0, 1) if surface.end_slope(side) > 0]
        rate = self.pairs.flux.mean() * np.sum(np.exp(np.negative(closed)))
        history = np.append(1.0, self._raw.mean(axis=(0, 1)))
        return 1 - rate * cumulative_trapezoid(history, np.append(0.0, self.times))

    @cached_property
    def series(self) -> np.ndarray:
        """Give each pair's estimate of the transmission at each time."""
        return self._raw / np.maximum(self.unreacted, 0.1)

    @property
    def transmission(self) -> tuple[float, float]:
        """Two more pairs could have been unlike all these, as in Agresti and Coull's interval."""
        late = self.series[..., _THIRDS[2]].mean(axis=-1)
        mean, error = _with_error(late)
        return mean, float(np.hypot(error, MORE_EVENTS / late.size))

    @property
    def drift(self) -> tuple[float, float]:
        """The surer of the transmission's changes: into the time's last third, or within it."""
        spans = _THIRDS[1:], (_THIRDS[2][:3], _THIRDS[2][-2:])
        changes = [
            np.subtract(*(self.series[..., x].mean(axis=-1) for x in two[::-1])) for two in spans
        ]
        return max(map(_with_error, changes), key=lambda x: abs(x[0]) - SURELY * x[1])

    @property
    def step_error(self) -> tuple[float, float]:
        """The transmission less its limit for short steps. Half the step leaves a quarter of it."""
        gaps = (self.pairs.crossed - self.pairs.crossed_finely)[..., _THIRDS[2]].mean(axis=-1)
        gaps = 4 / 3 * gaps[np.isfinite(gaps)]
        return (gaps.mean(), gaps.std(ddof=1) / gaps.size**0.5) if gaps.size > 1 else (0.0, 0.0)

    @property
    def profile_error(self) -> float:
        """The relative error that the rate has from the profile."""
        late = abs(np.nan_to_num(self.pairs.crossed[..., -1])).ravel() + 1e-9
        log_length = self.surface.log_lengths[0].values
        error = self._weights.of(lambda x: np.log(x @ late) - log_length).error
        return float(np.hypot(error, np.ptp(self.surface.curve.roughness)))


def _with_error(values: np.ndarray) -> tuple[float, float]:
    if not np.ptp(values):
        return float(values.mean()), 0.0
    count = np.fmin(effective_size(values) if values.shape[1] >= 4 else np.nan, values.size)
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(count))
