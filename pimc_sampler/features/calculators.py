"""Checking a calculator before it is sampled."""

import warnings

import numpy as np

from pimc_sampler import _names
from pimc_sampler._warnings import AccuracyWarning
from pimc_sampler.model.description import Ring

# Noise of this size in the action lowers the acceptance noticeably.
_LARGEST_NOISE = 0.25


def vet_forces(name: str, ring: Ring) -> int:
    """Warns of what it finds, and returns that as bits of `_names.NOTES`."""
    path, springs = ring.path, ring.springs
    if not ring.forces.costly:
        return 0
    start = path.positions(ring.first_bead[None])[0]
    mismatch, noise = ring.forces.consistency(start, path.frame.free if path.frame else slice(None))
    texts = []
    if mismatch:
        texts.append(
            f"The forces and the energy of the calculator for {name!r} disagree: along a short "
            f"line, the forces fail to explain {mismatch:.0%} of the change in energy. Virial "
            "energies and pressures will be wrong. Tighten its settings, or check its units."
        )
    if noise * springs.beta > _LARGEST_NOISE * np.sqrt(springs.n_beads):
        texts.append(
            f"The energies of the calculator for {name!r} have a noise of about {noise:.1g} eV, "
            f"or {noise * springs.beta:.1g} kT, so chains will stick and averages may be off. "
            "Tighten its convergence, or use double precision."
        )
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=4)
    return _names.FORCES_DISAGREE * bool(mismatch)
