"""Economised springs (Zeng and Manolopoulos, arXiv:2607.06414).

The free ring's frequencies are fitted to give an oscillator its exact radius of gyration, at every
frequency up to a limit. The fit depends on βħ times that limit, which is held fixed when β or a
mass is varied. The frequencies then go as 1/βħ, as Trotter's do, and so the primitive energy, the
heat capacity and integration over the mass hold as they are.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pimc_sampler import _names
from pimc_sampler.ring.paths.base import Path, Record
from pimc_sampler.ring.records import record_constant
from pimc_sampler.springs import Springs, wave_numbers

# The oscillators that are fitted, evenly spaced in frequency.
_OSCILLATORS = 64
# With many beads, many spectra fit. This small pull towards Trotter's picks one, and makes the
# limit of infinitely many beads exact at every frequency.
_PULL = 3e-3


@cache
def _fitted(n_beads: int, limit: float) -> np.ndarray:
    """βħω for each wave number from 1 on. `limit` is βħ times the highest frequency."""
    numbers, counts = np.unique(wave_numbers(n_beads)[1:], return_counts=True)
    trotter = 2 * n_beads * np.sin(np.pi * numbers / n_beads)
    x = max(limit, 1.0) * (np.arange(_OSCILLATORS)[:, None] + 0.5) / _OSCILLATORS
    exact = (x / 2 / np.tanh(x / 2) - 1) / x**2

    def misses(logs: np.ndarray) -> np.ndarray:
        radii = np.sum(counts / ((trotter * np.exp(logs)) ** 2 + x**2) / exact, axis=1)
        return np.concatenate([radii - 1, _PULL * logs])

    def slopes(logs: np.ndarray) -> np.ndarray:
        squares = (trotter * np.exp(logs)) ** 2
        by_radius = -2 * counts * squares / (squares + x**2) ** 2 / exact
        return np.vstack([by_radius, _PULL * np.eye(len(logs))])

    if not numbers.size:
        return trotter
    found = least_squares(misses, 0 * trotter, slopes, xtol=1e-14, ftol=1e-14, gtol=1e-15)
    return trotter * np.exp(found.x)


@dataclass(frozen=True)
class _Spectrum:
    max_frequency: float

    def __call__(self, springs: Springs) -> np.ndarray:
        time = springs.beta * springs.hbar
        fitted = _fitted(springs.n_beads, float(time * self.max_frequency))
        return np.append(0.0, fitted)[wave_numbers(springs.n_beads)] / time


class Economised(Path):
    """A path with fitted springs. They join every bead to every other, so they cost O(N²)."""

    # What is left of the error comes from anharmonicity, and falls at least as fast as Trotter's.
    name = "economised"
    code = 3
    error_powers = (2, 4)
    follows_powers = False
    most_beads = 512
    # The fit's minimum is flat. Two builds of BLAS end up to 4e-7 apart in a frequency.
    repeatability = 1e-5
    refusals = {
        word: f"max_frequency= gives springs that {what}. Drop one of them."
        for word, what in (
            ("suzuki_chin", "are fitted for the Trotter action, and not for Suzuki and Chin's"),
            ("exchange", "cannot be cut and joined, as statistics= needs"),
            ("walls or winding", "have no single links, which bounds= and winding=True need"),
            ("MomentumDistribution", "cannot be opened, as MomentumDistribution needs"),
            ("ImaginaryTimeCorrelation", "would put ImaginaryTimeCorrelation off at short times"),
            ("StagingLangevin", "StagingLangevin cannot diagonalise"),
        )
    }

    def record(self, ring: Any, name: str) -> None:
        super().record(ring, name)
        record_constant(name + _names.MAX_FREQUENCY_DATA, self.max_frequency)

    @classmethod
    def read(cls, record: Record) -> "Economised":
        return cls.like(super().read(record), record(_names.MAX_FREQUENCY_DATA))

    @classmethod
    def like(cls, path: Path, max_frequency: float) -> "Economised":
        """Give that path with economised springs. `max_frequency` is angular."""
        springs = replace(path.springs, spectrum=_Spectrum(float(max_frequency)))
        return cls(springs, path.period, frame=path.frame)

    @property
    def max_frequency(self) -> float:
        assert isinstance(self.springs.spectrum, _Spectrum)
        return self.springs.spectrum.max_frequency
