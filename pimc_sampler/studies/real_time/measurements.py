"""What one trajectory says of a result. Times and frequencies are in the ring's own units."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from pimc_sampler.studies.real_time.readings import Reading

# The longer of the two time steps turns the fastest vibration by this angle, a ninth of a period.
ANGLE = 0.7
_FEWEST_STOPS = 32
# A correlation at a time between two steps comes from so many.
_NODES = 6
# A line through a Hann window of length T is this wide at half its height, times 2π/T.
_HANN_WIDTH = 1.44
# A spectrum has so many points in that width, and reaches so far beyond the fastest vibration.
POINTS_A_WIDTH = 4
REACH = 1.25
# With so much padding, straight lines between a periodogram's points are off by 0.1%.
_PADDING = 16
_COLUMNS_AT_ONCE = 64
# A displacement is measured at so many lags.
N_LAGS = 32
# The most numbers in a result. Each is stored twice for each batch of trajectories.
MOST_NUMBERS = 100_000


@dataclass
class Measurement:
    read: Reading
    # That of the fastest vibration, and the length of a trajectory.
    frequency: float
    duration: float

    @property
    def size(self) -> int:
        """The length of the row that one trajectory gives."""
        raise NotImplementedError

    @property
    def size_by_axis(self) -> int:
        """The number of further entries at the row's end, of which only the plain sum is kept."""
        return 0

    def n_stops(self, n_steps: int) -> int:
        """The number of times that a trajectory is read after its start. It divides `n_steps`."""
        raise NotImplementedError

    @property
    def n_steps(self) -> int:
        """The number of steps in the coarser trajectory, before any halving."""
        least = max(math.ceil(self.duration * self.frequency / ANGLE), _FEWEST_STOPS)
        return self.n_stops(least) * math.ceil(least / self.n_stops(least))

    def row(self, series: np.ndarray, step: float) -> np.ndarray:
        """Reduce one trajectory's readings, at the start and at each stop, to a row of results."""
        raise NotImplementedError


@dataclass
class Correlation(Measurement):
    """A time correlation. Its row has ⟨f(0) g(t)⟩ at each time, and then ⟨ff⟩, ⟨gg⟩ and ⟨fg⟩."""

    times: np.ndarray
    n_entries: int
    _known: dict[float, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return (len(self.times) + 3) * self.n_entries

    def n_stops(self, n_steps: int) -> int:
        return n_steps

    def _interpolation(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Give each time's nearest lags, and their weights in the polynomial through them."""
        if step not in self._known:
            nodes = np.arange(_NODES)
            first = np.maximum(self.times // step - (_NODES // 2 - 1), 0).astype(int)
            polynomials = make_interp_spline(nodes, np.eye(_NODES), _NODES - 1)
            self._known[step] = first[:, None] + nodes, polynomials(self.times / step - first)
        return self._known[step]

    def row(self, series: np.ndarray, step: float) -> np.ndarray:
        f = series[:, : self.n_entries]
        g = series[:, -self.n_entries :]
        length = fft.next_fast_len(2 * len(series), real=True)
        spectra = fft.rfft(f, length, axis=0).conj() * fft.rfft(g, length, axis=0)
        means = fft.irfft(spectra, length, axis=0)[: len(series)]
        means /= np.arange(len(series), 0, -1)[:, None]
        lags, weights = self._interpolation(step)
        at_times = np.sum(means[lags] * weights[..., None], axis=1)
        return np.append(at_times, np.mean([f * f, g * g, f * g], axis=1))


def resolving_time(resolution: float) -> float:
    return _HANN_WIDTH * 2 * np.pi / resolution


@dataclass
class PowerSpectrum(Measurement):
    """The spectrum of a reading's rate of change, then its whole power and that out of reach."""

    highest: float

    @cached_property
    def frequencies(self) -> np.ndarray:
        spacing = _HANN_WIDTH * 2 * np.pi / self.duration / POINTS_A_WIDTH
        return spacing * np.arange(math.floor(self.highest / spacing + 1e-6) + 1)

    @property
    def size(self) -> int:
        return len(self.frequencies) + 2

    def n_stops(self, n_steps: int) -> int:
        """Stop at every other long step, which resolves the fastest vibration's overtone."""
        return max(math.ceil(self.duration * self.frequency / (2 * ANGLE)), _FEWEST_STOPS)

    def row(self, series: np.ndarray, step: float) -> np.ndarray:
        count = len(series) - 1
        interval = self.duration / count
        window = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
        rates = np.diff(series, axis=0).T / interval * window
        length = fft.next_fast_len(_PADDING * count, real=True)
        parts = np.array_split(rates, math.ceil(len(rates) / _COLUMNS_AT_ONCE))
        power = sum(np.sum(abs(fft.rfft(x, length)) ** 2, axis=0) for x in parts)
        power = power * interval / (np.pi * window @ window)
        grid = 2 * np.pi * fft.rfftfreq(length, interval)

        # Verlet's steps make an oscillator turn too fast, by a known amount.
        sines = self.frequencies * step / 2
        turned = 2 * np.arcsin(sines) / step
        # A difference over an interval also falls short of a velocity.
        gain = np.sinc(turned * step / (2 * np.pi)) / np.sinc(turned * interval / (2 * np.pi))
        spectrum = np.interp(turned, grid, power) * gain**2 / np.sqrt(1 - sines**2)
        return np.append(spectrum, [power.sum(), power[grid > REACH * self.frequency].sum()])


@dataclass
class Displacement(Measurement):
    """The mean squared displacement of one coordinate, at lags from zero to half the length."""

    # The axes that are told apart, or 0. The row ends with their tensor, over each of the last two
    # octaves of lags.
    n_axes: int

    @property
    def size_by_axis(self) -> int:
        return 2 * self.n_axes**2

    @property
    def size(self) -> int:
        return N_LAGS + 1

    @property
    def lags(self) -> np.ndarray:
        return np.linspace(0, self.duration / 2, N_LAGS + 1)

    def n_stops(self, n_steps: int) -> int:
        return 2 * N_LAGS

    def row(self, series: np.ndarray, step: float) -> np.ndarray:
        means = [np.mean((series[lag:] - series[:-lag]) ** 2) for lag in range(1, N_LAGS + 1)]
        tensors = np.zeros((2, self.n_axes, self.n_axes))
        for lag in range(N_LAGS // 4 + 1, N_LAGS + 1) if self.n_axes else ():
            moves = (series[lag:] - series[:-lag]).reshape(-1, self.n_axes)
            is_late = lag > N_LAGS // 2
            tensors[int(is_late)] += moves.T @ moves / len(moves) / (1 + is_late)
        return np.concatenate([0.0, means, tensors], axis=None)
