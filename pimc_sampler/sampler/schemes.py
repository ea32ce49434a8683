"""Each dynamics, as the diagonal coefficients of one equation.

With y a normal mode or staging coordinate, u its velocity scaled to unit variance, K its spring
constant in the action, and g the force from the rest of the log density:

    dy = μ u dt,    du = μ (g - K y) dt - γ u dt + √(2γ) dW.

A change of mass matrix, a preconditioner and a rescaled momentum all come down to μ and γ.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pimc_sampler.sampler.normal_modes import NormalModes
from pimc_sampler.springs import Springs, staging_masses

Coefficient = np.ndarray | float


class Turned(NamedTuple):
    """The coefficients of a matrix α, with a column for each of the system's normal modes."""

    modes: NormalModes
    mobility: Coefficient
    friction: Coefficient


@dataclass(frozen=True)
class Scheme:
    """Coefficients that broadcast to (n_beads, n_coordinates)."""

    mobility: Coefficient
    friction: Coefficient
    stiffness: np.ndarray
    # The harmonic force that the A step integrates. B kicks with what is left.
    rotated: Coefficient = 0.0
    cayley: bool = False
    staging: bool = False
    # For the exact kernel: how far the step varies, the mean slide of the test's threshold, and
    # the share of trajectories whose step is cut short.
    metropolis: bool = False
    jitter: float = 0.0
    slide: float = 1.0
    caution: float = 0.0
    # The exact kernel takes these in place of the first two, if there are any.
    turned: Turned | None = None

    @property
    def stability_limit(self) -> float:
        """The step at which the springs alone make BAOAB unstable."""
        kicked = np.maximum(self.stiffness - self.rotated, 0.0)
        fastest = float(np.max(self.mobility * np.sqrt(kicked)))
        return 2 / fastest if fastest else np.inf


def langevin(springs: Springs, friction: Coefficient) -> Scheme:
    return Scheme(springs.inertia**-0.5, friction, springs.inertia * springs.eigenvalues)


def preconditioned(springs: Springs, alpha: Coefficient, friction: float) -> Scheme:
    """pLang: force, drift and friction all carry (L^α)^-1."""
    inverse = 1 / (springs.eigenvalues + alpha)
    plain = langevin(springs, friction * inverse)
    return replace(plain, mobility=plain.mobility * inverse)


def mass_modified(springs: Springs, alpha: Coefficient, friction: Coefficient) -> Scheme:
    """mmLang and pmmLang, which differ only in how they scale u."""
    plain = langevin(springs, friction)
    return replace(plain, mobility=plain.mobility / np.sqrt(springs.eigenvalues + alpha))


def adjusted(
    springs: Springs,
    alpha: Coefficient,
    friction: Coefficient,
    jitter: float,
    slide: float,
    caution: float = 0.0,
) -> Scheme:
    """pmmLang under a Metropolis test."""
    plain = mass_modified(springs, alpha, friction)
    return replace(plain, metropolis=True, jitter=jitter, slide=slide, caution=caution)


def normal_mode(springs: Springs, friction: float, cayley: bool) -> Scheme:
    """PILE-L: each internal mode is critically damped, and `friction` acts on the centroid."""
    per_mode = 2 * np.sqrt(springs.eigenvalues)
    per_mode[0] = friction
    plain = langevin(springs, per_mode)
    return replace(plain, rotated=plain.stiffness, cayley=cayley)


def staging(springs: Springs, friction: float, optimal: bool) -> Scheme:
    """Make the scheme whose staging masses give every mode but the first one frequency."""
    # The `optimal` set-up runs at β rather than β_N, and damps those modes at their frequency.
    masses = staging_masses(springs.n_beads)[:, None]
    stiffness = springs.inertia * springs.bead_frequency**2 * masses
    masses[0] = 1.0
    slowing = np.sqrt(springs.n_beads) if optimal else 1.0
    per_mode = np.full_like(masses, springs.bead_frequency / slowing if optimal else friction)
    per_mode[0] = friction
    mobility = (springs.inertia * masses) ** -0.5 / slowing
    return Scheme(mobility, per_mode, stiffness, rotated=stiffness, staging=True)
