"""The energy of point charges in a periodic cell, with its gradients, for all beads at once."""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry
from pimc_sampler.forces.ewald import close_pairs
from pimc_sampler.forces.ewald.waves import add_waves
from pimc_sampler.forces.ewald.window import SHORT_VOLUME
from pimc_sampler.forces.pairs.neighbours import reciprocal


@entry
def ewald_sum(
    points: np.ndarray, geometry: np.ndarray, pairs: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each bead's Ewald energy, and its gradients in `points` and in `geometry`.

    `geometry` is the cell's nine numbers and then the cutoff, which fits within the cell. `pairs`
    holds all within that. Coulomb's constant is 1, and the surroundings conduct.
    """
    n_beads = len(points)
    cell = geometry[:9].reshape(3, 3)
    cutoff = geometry[9]
    gradients = np.zeros(points.shape)
    totals = np.zeros((n_beads, close_pairs.N_TOTALS))
    energies = np.full(n_beads, math.nan)
    slopes = np.zeros((n_beads, 10))
    dual, volume = reciprocal(cell)
    if not 0 < volume * cutoff < math.inf:
        return energies, gradients, slopes
    close_pairs.add_close_pairs(points, cutoff, pairs, sites, gradients, totals)
    lattice = close_pairs.Lattice(cell, dual, volume, cutoff)
    add_waves(points, lattice, sites[close_pairs.CHARGE], gradients, totals)
    background = -(sites[close_pairs.CHARGE].sum() ** 2) * SHORT_VOLUME * cutoff**2 / (2 * volume)
    for bead in range(n_beads):
        x = points[bead]
        gradient = gradients[bead]
        total = totals[bead]
        close_pairs.remove_own_molecules(x, lattice, sites, gradient, total)
        energies[bead] = total[0] + background
        # The energy goes as one over all lengths together.
        dilation = total[1] + total[2] + total[3] - 3 * background
        slopes[bead, 9] = -(energies[bead] + dilation) / cutoff
        for a in range(3):
            for b in range(3):
                # A strain moves the sites too, whose share is taken out.
                virial = total[1 + a] - background if a == b else total[7 - a - b]
                for site in range(len(x)):
                    virial -= x[site, a] * gradient[site, b]
                for k in range(3):
                    slopes[bead, 3 * k + b] += dual[k, a] * virial
    return energies, gradients, slopes
