"""The stiffest curvature of a potential, from differences of its forces."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal


def largest_curvature(
    hessian_times: Callable[[np.ndarray], np.ndarray], start: np.ndarray, n_steps: int
) -> float:
    """Find the Hessian's eigenvalue of largest size, by Lanczos's method from `start`."""
    axes = [start / np.linalg.norm(start)]
    diagonal = []
    beside = []
    for _ in range(min(n_steps, start.size)):
        curved = hessian_times(axes[-1])
        diagonal.append(curved @ axes[-1])
        rest = curved - np.array(axes).T @ (np.array(axes) @ curved)
        beside.append(np.linalg.norm(rest))
        if not beside[-1] > 1e-8 * np.linalg.norm(curved):
            break
        axes.append(rest / beside[-1])
    return float(abs(eigvalsh_tridiagonal(diagonal, beside[:-1])).max())
