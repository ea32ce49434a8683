"""A well as the beads of a cold ring see it, and the turn that best lays one well on another."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

from pimc_sampler.methods.wells.well import examine
from pimc_sampler.periodic import nearest_image
from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.ring.surface import PotentialSurface

# At a cusp, a wall or a flat bottom, the curvature is no guide. It is kept within this factor of
# what the well's width implies.
_TRUSTED = 4.0
# Enough beads to fix the 15 angles of a turn in six coordinates, and the best few turns to refine.
_SAMPLES = 100
_REFINED = 3
# A bead with a larger action than this lies beyond a wall.
_WALL = 1e3


@dataclass(frozen=True)
class ScaledSurface:
    """A surface, in the units of this package."""

    surface: PotentialSurface
    # The step for a curvature: short beside a link, and long beside rounding.
    difference: float = 1e-3

    @property
    def n_beads(self) -> int:
        return self.surface.springs.n_beads

    @cached_property
    def link(self) -> np.ndarray:
        """The unit of length, for each coordinate."""
        return self.surface.wavelength / np.sqrt(self.n_beads)

    @cached_property
    def period(self) -> np.ndarray:
        return self.surface.period / self.link

    @cached_property
    def is_periodic(self) -> bool:
        return bool(np.isfinite(self.period).any())

    def nearest(self, offsets: np.ndarray) -> np.ndarray:
        return nearest_image(offsets, self.period) if self.is_periodic else offsets

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energies, gradients = self.surface(points * self.link)
        gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
        return energies / self.n_beads, gradients * self.link / self.n_beads

    def curvatures(self, points: np.ndarray) -> np.ndarray:
        steps = self.difference * np.eye(points.shape[-1])
        ahead, behind = (self(points[..., None, :] + x)[1] for x in (steps, -steps))
        change = (ahead - behind) / (2 * self.difference)
        return (change + change.mT) / 2


class Basin(NamedTuple):
    bottom: np.ndarray
    energy: float
    # Its axes, as columns, and the rate at which a bead's displacement along each fades from one
    # bead to the next. That is about β_N ħω.
    axes: np.ndarray
    rates: np.ndarray

    def matrix(self, along_axes: np.ndarray) -> np.ndarray:
        return self.axes * along_axes @ self.axes.T

    @property
    def curvature(self) -> np.ndarray:
        return self.matrix(4 * np.sinh(self.rates / 2) ** 2)

    @property
    def root(self) -> np.ndarray:
        """The matrix B of each link of a ring that lies in this well. See `instantons`."""
        return self.matrix(np.exp(-self.rates / 2))

    def free_action(self, n_beads: int) -> float:
        """Give minus the logarithm of the weight of all rings in this well, per bead."""
        quanta = n_beads * self.rates
        return self.energy + np.sum(quanta / 2 + np.log(-np.expm1(-quanta))) / n_beads

    def spreads(self, n_beads: int) -> np.ndarray:
        """A bead's standard deviation along each axis."""
        return (2 * np.sinh(self.rates) * np.tanh(n_beads * self.rates / 2)) ** -0.5

    def rate_along(self, direction: np.ndarray) -> float:
        return float(direction @ self.matrix(self.rates) @ direction / (direction @ direction))


def basin_at(pes: ScaledSurface, bottom: np.ndarray) -> Basin:
    """`bottom` is in the ring's own units."""
    springs = pes.surface.springs
    energy = pes.surface(bottom)[0].item()
    squares = examine(pes.surface, bottom, energy).squares / springs.bead_frequency**2
    curvatures, axes = np.linalg.eigh(pes.curvatures(bottom / pes.link))
    curvatures = np.clip(curvatures, squares.min() / _TRUSTED, squares.max() * _TRUSTED)
    rates = 2 * np.arcsinh(np.sqrt(curvatures) / 2)
    return Basin(bottom / pes.link, energy / pes.n_beads, axes, rates)


def turn_between(pes: ScaledSurface, old: Basin, new: Basin) -> np.ndarray:
    """The rotation or reflection under which the two wells' anharmonic parts differ least.

    What they differ by adds up along a stretch of the ring. So a long stretch can change its well
    only through the symmetry that joins the two, if there is one, and this finds it.
    """
    width = len(old.bottom)
    noise = np.random.default_rng(0).standard_normal((_SAMPLES, width))

    def anharmonic(basin: Basin, samples: np.ndarray) -> np.ndarray:
        offsets = samples @ basin.matrix(basin.spreads(pes.n_beads))
        energies = np.minimum(pes(basin.bottom + offsets)[0] - basin.energy, _WALL)
        return energies - np.sum(offsets @ basin.curvature * offsets, axis=1) / 2

    before = anharmonic(old, noise)

    def misfits(turn: np.ndarray) -> np.ndarray:
        changes = (anharmonic(new, noise @ turn.T) - before) / old.rates.max()
        return changes - changes.mean()

    def refined(turn: np.ndarray) -> np.ndarray:
        def turned(angles: np.ndarray) -> np.ndarray:
            generator = np.zeros((width, width))
            generator[np.triu_indices(width, 1)] = angles
            return turn @ expm(generator - generator.T)

        start = np.zeros(width * (width - 1) // 2)
        return turned(least_squares(lambda x: misfits(turned(x)), start, max_nfev=20).x)

    def misfit(turn: np.ndarray) -> float:
        return float(np.sum(misfits(turn) ** 2))

    gap = pes.nearest(new.bottom - old.bottom)
    turns = [np.eye(width) - 2 * np.outer(gap, gap) / (gap @ gap), np.eye(width), -np.eye(width)]
    if width > FEW_COORDINATES:  # there are too many angles to fit
        return min(turns, key=misfit)
    turns += [new.axes * signs @ old.axes.T for signs in itertools.product((1, -1), repeat=width)]
    turns.sort(key=misfit)
    return turns[0] if width == 1 else min(map(refined, turns[:_REFINED]), key=misfit)
