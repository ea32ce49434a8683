"""Random moves on the beads' levels."""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry


@entry
def sweep(log_weights: np.ndarray, levels: np.ndarray, uniforms: np.ndarray) -> float:
    """Propose a new level for each bead, and then for all at once. Give the share accepted."""
    # `uniforms` has shape (sweeps, N + 1, 2).
    n_beads, n_levels = log_weights.shape[:2]
    accepted = 0
    for randoms in uniforms:
        for k in range(n_beads + 1):
            shift = 1 + int(randoms[k, 0] * (n_levels - 1))
            # A ring of one bead is its own neighbour, so its only move is the move of all.
            first, last = (k, k + 1) if k < n_beads and n_beads > 1 else (0, n_beads)
            first_link = first - 1 if last - first < n_beads else first
            change = 0.0
            for sign in (-1.0, 1.0):
                if sign > 0:
                    for j in range(first, last):
                        levels[j] = (levels[j] + shift) % n_levels
                for j in range(first_link, last):
                    change += sign * log_weights[j, levels[j], levels[(j + 1) % n_beads]]
            # Barker's rule, which unlike Metropolis's keeps equal levels from flipping in lockstep.
            if randoms[k, 1] * (1 + math.exp(-change)) < 1:
                accepted += 1
            else:
                for j in range(first, last):
                    levels[j] = (levels[j] - shift) % n_levels
    return accepted / (len(uniforms) * (n_beads + 1))
