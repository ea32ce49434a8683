"""Whether another code's forces and stress are the derivatives of its energy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from pimc_sampler.forces.calculators.outside_code import Results
from pimc_sampler.thresholds import LARGEST_MISMATCH, SURELY

# In Å: the places on a line, where each coordinate moves by about this much.
_PLACES = np.linspace(-0.02, 0.06, 9)
# The strain at each place is this times as large, which moves near neighbours about as far.
_STRAIN = 0.25
# A scaling, and a shear whose entries all differ, so that two which are swapped will show.
_STRAINS = np.eye(3), np.array([[0.7, 0.9, -0.5], [0.9, -0.2, 0.3], [-0.5, 0.3, -0.5]])


class ForceTest(NamedTuple):
    # The share of a change in energy that the slopes miss, or zero if that is negligible.
    mismatch: float = 0.0
    noise: float = 0.0


def of_forces(
    calculate: Callable[[np.ndarray], Results], start: np.ndarray, free: Any, angstrom: float
) -> ForceTest:
    """Compare forces with energies along a line in a random direction of the `free` atoms."""
    direction = np.zeros(start.shape)
    direction[free] = np.random.default_rng(0).standard_normal(direction[free].shape)
    direction *= min(0.7 / np.sqrt(np.mean(direction[free] ** 2)), 1.2 / abs(direction).max())
    direction *= angstrom
    energies, forces = calculate(start + _PLACES[:, None, None] * direction)[:2]
    return _along_line(energies, -np.sum(forces * direction, axis=(1, 2)))


def of_stress(calculate: Callable[[np.ndarray, np.ndarray], Results], start: np.ndarray) -> float:
    """The larger mismatch, of that in a scaling and that in a shear."""
    mismatches = []
    for strain in _STRAIN * np.array(_STRAINS):
        energies, slopes = np.zeros((2, len(_PLACES)))
        for index, place in enumerate(_PLACES):
            deformation = np.eye(3) + place * strain
            results = calculate(start[None] @ deformation, deformation)
            energies[index] = results.energies[0]
            slopes[index] = np.sum(results.virials[0] * np.linalg.solve(deformation, strain))
        mismatches.append(_along_line(energies, slopes).mismatch)
    return max(mismatches)


def _along_line(energies: np.ndarray, slopes: np.ndarray) -> ForceTest:
    """Split the energy less the forces' work into a trend, which is a mismatch, and noise."""
    if not (np.isfinite(energies).all() and np.isfinite(slopes).all()):
        return ForceTest()
    work = Polynomial.fit(_PLACES, slopes, 6).integ()(_PLACES)
    missed = energies - energies[0] - work
    trend = Polynomial.fit(_PLACES, missed, 2)(_PLACES)
    noise = np.sqrt(np.sum((missed - trend) ** 2) / (len(_PLACES) - 3))
    is_single = np.array_equal(energies, energies.astype(np.float32))
    rounding = np.spacing(abs(energies).max().astype(np.float32 if is_single else np.float64))
    noise = max(noise, rounding / np.sqrt(12))
    size = max(energies.std(), work.std())
    is_real = trend.std() > max(LARGEST_MISMATCH * size, SURELY * noise)
    return ForceTest(float(trend.std() / size) if is_real else 0.0, float(noise))
