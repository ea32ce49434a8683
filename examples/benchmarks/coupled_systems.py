"""Systems whose normal modes are not their axes: coupled oscillators, and solid argon."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.stats import ortho_group

import pimc_sampler as pimc
from pimc_models import neon

# Argon in units of ε/k = 119.8 K, σ = 3.405 Å and its mass.
_ARGON_KELVIN = 119.8
_ARGON_HBAR = 0.0296
_ARGON_DENSITY = 1.05


def modes(size: int, is_turned: bool = True, n_beads: int = 64) -> pm.Model:
    """Quartic oscillators with frequencies from 1 to 30. "A" is the softest one's square."""
    frequencies = np.geomspace(1, 30, size)
    turn = ortho_group.rvs(size, random_state=1) if is_turned else np.eye(size)

    def potential(x: Any) -> Any:
        y = pt.dot(turn, x)
        return pt.sum(frequencies**2 * (y**2 / 2 + 0.02 * y**4)) + 0.1 * y[0] ** 4

    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, beta=2.0, n_beads=n_beads, bead_shape=(size,))
        pimc.Observable("A", q, lambda x: pt.dot(turn[0], x) ** 2)
        pimc.TotalEnergy("E", q)
    return model


def argon(n_cells: int, n_beads: int = 16, shifted: bool = False, **options: Any) -> pm.Model:
    """A crystal of 4 n_cells³ atoms at 20 K. The pair energy may be `shifted` to end at zero."""
    start = neon.lattice(n_cells) * (neon.DENSITY / _ARGON_DENSITY) ** (1 / 3)
    edge = (len(start) / _ARGON_DENSITY) ** (1 / 3)
    cutoff = min(neon.CUTOFF, edge / 2)
    offset = shifted * neon.lennard_jones(cutoff)
    potential = pimc.pair_potential(
        lambda r: neon.lennard_jones(r) - offset, box=edge, cutoff=cutoff
    )
    settings = {"n_beads": n_beads, "temperature": 20 / _ARGON_KELVIN, "hbar": _ARGON_HBAR}
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", potential, bead_shape=start.shape, initval=start, **settings, **options
        )
        pimc.TotalEnergy("E", q)
    return model
