"""A symmetry of the potential, which takes each of some equal wells to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import schur

from pimc_sampler.methods.tunnelling.basins import ScaledSurface

_HIGHEST_ORDER = 12
# Users round such numbers as 2π/3. They may be off by this share, and are then made exact.
_ROUNDING = 2e-3


@dataclass(frozen=True)
class Symmetry:
    """z -> z @ matrix + shift. After `order` times, it has brought every point back."""

    matrix: np.ndarray
    shift: np.ndarray
    order: int

    @cached_property
    def _powers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        powers = [(np.eye(len(self.shift)), 0 * self.shift)]
        for _ in range(1, self.order):
            matrix, shift = powers[-1]
            powers.append((matrix @ self.matrix, shift @ self.matrix + self.shift))
        return powers

    def __call__(self, points: np.ndarray, times: int = 1) -> np.ndarray:
        return self.turn(points, times) + self._powers[times % self.order][1]

    def turn(self, vectors: np.ndarray, times: int = 1) -> np.ndarray:
        return vectors @ self._powers[times % self.order][0]

    def turn_matrices(self, matrices: np.ndarray, times: int) -> np.ndarray:
        return self.turn(self.turn(matrices, times).mT, times)


def matrix_of(
    image: Callable[[np.ndarray], np.ndarray], pes: ScaledSurface, point: np.ndarray
) -> np.ndarray:
    """Find the matrix of the user's map around `point`. It must keep the kinetic energy."""
    unit = np.eye(len(point))
    here = image(point)
    matrix = pes.nearest(np.array([image(point + step) for step in unit]) - here)
    jumps = 3 * np.random.default_rng(0).standard_normal((4, len(point)))
    misses = pes.nearest([image(point + jump) for jump in jumps] - here - jumps @ matrix)
    if not max(abs(misses).max(), abs(matrix @ matrix.T - unit).max()) < _ROUNDING:
        raise ValueError(
            "symmetry does not keep the kinetic energy. It may only shift, turn and reflect "
            "coordinates, and swap those of equal mass."
        )
    return matrix


def made_exact(
    matrix: np.ndarray, bottom: np.ndarray, gap: np.ndarray, pes: ScaledSurface
) -> Symmetry:
    """The map with that `matrix` which takes the `bottom` of a well across that `gap`."""
    length = np.linalg.norm(gap)
    travelled = gap
    for order in range(2, _HIGHEST_ORDER + 1):
        travelled = travelled @ matrix + gap
        if np.linalg.norm(pes.nearest(travelled)) < order * _ROUNDING * length:
            break
    else:
        raise ValueError(
            f"symmetry does not lead back to its first well in {_HIGHEST_ORDER} times. If it is a "
            "shift, give the ring its period=, or give a mirror that swaps two wells."
        )
    triangle, vectors = schur(matrix, output="complex")
    turns = order * np.angle(np.diag(triangle)) / (2 * np.pi)
    if abs(turns - turns.round()).max() > order * _ROUNDING:
        raise ValueError(
            f"symmetry leads back to its first well in {order} times, but turns that well. Give "
            "one that then leaves every bead as it was, such as a mirror."
        )
    matrix = ((vectors * np.exp(2j * np.pi * turns.round() / order)) @ vectors.conj().T).real
    rough = Symmetry(matrix, bottom + gap - bottom @ matrix, order)
    left = pes.nearest(rough(rough(bottom, order - 1)) - bottom)
    return Symmetry(matrix, rough.shift - left / order, order)
