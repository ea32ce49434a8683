"""`max_frequency=`: from the argument to a ring with economised springs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pimc_sampler import _checks
from pimc_sampler.graphs.bead_functions import BeadGraph, grad
from pimc_sampler.numerics.lanczos import largest_curvature
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import Economised
from pimc_sampler.ring.terms import require_compatible

# Lanczos's method finds the highest frequency to a few percent in so many steps. Each displaces
# an atom by at most this share of its thermal wavelength.
_STEPS = 12
_DISPLACEMENT = 0.02
# A warm bond is at times stiffer than it is at rest.
_MARGIN = 1.1


def economised(name: str, ring: Ring, max_frequency: Any) -> Ring:
    """The ring as it is, for a `max_frequency` of None."""
    if max_frequency is None:
        return ring
    require_compatible(name, [Economised], ring.traits)
    if ring.springs.n_beads > Economised.most_beads:
        raise ValueError(
            f"n_beads={ring.springs.n_beads} is too many for max_frequency=, which is meant to "
            f"save beads. Use at most {Economised.most_beads}, or drop max_frequency."
        )
    unit = ring.units.wavenumber if ring.units else 1.0
    if isinstance(max_frequency, str):
        _checks.one_of("max_frequency", max_frequency, ["auto"])
        # Rounded, so that noise in a calculator seldom changes the springs of a run that resumes.
        max_frequency = float(f"{_MARGIN * _highest_frequency(ring) / unit:.2g}")
    limit = unit * _checks.positive("max_frequency", max_frequency)
    return replace(ring, action=replace(ring.action, path=Economised.like(ring.path, limit)))


def _gradient_of(ring: Ring) -> Callable[[np.ndarray], np.ndarray]:
    """Make the function from one bead to the gradient of the potential."""
    path = ring.path
    forces = ring.forces
    if forces.is_external:
        return lambda bead: -forces.calculate(path.positions(bead[None]))[1][0, path.free]
    energy = BeadGraph("potential", forces.potential, ring.springs.bead_shape)
    gradient = grad(energy.value.sum(), energy.bead)
    return lambda bead: energy.at(np.asarray(bead), gradient)


def _highest_frequency(ring: Ring) -> float:
    """Give the highest frequency of small vibrations about the start, and at least 1/βħ."""
    springs = ring.springs
    gradient = _gradient_of(ring)
    start = ring.first_bead

    def hessian_times(axis: np.ndarray) -> np.ndarray:
        """Work in thermal wavelengths and kT, in which the curvatures are (βħω)²."""
        size = _DISPLACEMENT / abs(axis).max()
        shift = size * springs.wavelength * axis.reshape(start.shape)
        change = gradient(start + shift) - gradient(start - shift)
        if not np.isfinite(change).all():
            raise ValueError(
                "max_frequency='auto' finds no finite forces around the start. Give a better "
                "start, or the highest frequency as a number."
            )
        return np.ravel(springs.beta * springs.wavelength * change / (2 * size))

    axis = np.random.default_rng(0).standard_normal(springs.mass.size)
    square = largest_curvature(hessian_times, axis, _STEPS)
    return float(np.sqrt(max(square, 1.0)) / (springs.beta * springs.hbar))
