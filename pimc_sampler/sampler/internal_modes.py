"""The α of a ring's internal modes, where a restraint or a bias misleads that of its centroid.

Such a term stiffens or flattens the centroid's well, and leaves the other modes as they were. So
their α is kept to what the spread of the lowest of them allows.
"""

import numpy as np

from pimc_sampler._saved import Saved
from pimc_sampler.springs import Springs, wave_numbers

# A mode may be this many times heavier or lighter than its spread asks for. That leaves the
# centroid's α in place wherever it is about right, since a few draws give only a rough spread.
_HEAVIER = 4.0
_LIGHTER = 2.0


class InternalModes(Saved):
    """The stiffness that the ring's internal modes show, with an entry for each coordinate."""

    _SAVED = ("squares", "count", "lowest", "highest")

    def __init__(self, springs: Springs) -> None:
        self._springs = springs
        self.squares = np.zeros(springs.mass.size)
        self.count = 0
        self.lowest = np.zeros(springs.mass.size)
        self.highest = np.full(springs.mass.size, np.inf)

    def observe(self, modes: np.ndarray) -> None:
        """Add the modes of some draws, one by one, so that they round alike in any block."""
        n_beads = self._springs.n_beads
        for row in modes.reshape(len(modes), n_beads, -1)[:, wave_numbers(n_beads) == 1]:
            self.squares = self.squares + np.mean(row**2, axis=0)
            self.count += 1

    def fit(self, has_arrived: bool) -> None:
        """Fit the draws since the last fit. A ring that has not arrived may yet be unfolding."""
        springs = self._springs
        if self.squares.all():
            stiffness = self.count / (springs.inertia[0] * self.squares)
            self.highest = _HEAVIER * stiffness
            self.lowest = has_arrived * (stiffness / _LIGHTER - springs.eigenvalues[1])
        self.squares = np.zeros_like(self.squares)
        self.count = 0

    def alpha(self, of_centroid: np.ndarray) -> np.ndarray:
        return np.clip(of_centroid, self.lowest, self.highest)
