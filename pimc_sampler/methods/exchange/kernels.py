"""Sums and walks over the ways in which the paths of identical particles can be joined.

`links[l, k]` is the action of joining the end of path l to the start of path k.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry


@entry
def permutation_sum(links: np.ndarray, parity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The recursion of Feldman and Hirshberg (arXiv:2305.18025), in O(n²).

    W_v = (1/v) Σ_u W_{u-1} ξ^(v-u) exp(-A(u, v)), where A is the action of one cycle through the
    particles u to v, and ξ is `parity`. Returns (ln W_B, W/W_B), and each link's share of W/W_B.
    """
    n = len(links)
    xi = parity[0]
    log_weights = np.zeros(n + 1)
    ratios = np.ones(n + 1)
    terms = np.zeros((n, n))
    for v in range(n):
        inner = 0.0
        top = -math.inf
        for u in range(v, -1, -1):
            inner += links[u, u + 1] if u < v else 0.0
            terms[v, u] = log_weights[u] - inner - links[v, u]
            top = max(top, terms[v, u])
        total = 0.0
        for u in range(v + 1):
            terms[v, u] = math.exp(terms[v, u] - top)
            total += terms[v, u]
        log_weights[v + 1] = top + math.log(total / (v + 1))
        ratios[v + 1] = 0.0
        for u in range(v + 1):
            terms[v, u] *= (xi if (v - u) % 2 else 1.0) / total
            ratios[v + 1] += terms[v, u] * ratios[u]
    # Backwards: the weight of all that can follow a cycle which ends at each particle.
    later = np.zeros(n + 1)
    shares = np.zeros((n, n))
    later[n] = 1.0
    for v in range(n - 1, -1, -1):
        passing = 0.0
        for u in range(v + 1):
            later[u] += later[v + 1] * terms[v, u]
            shares[v, u] = later[v + 1] * terms[v, u] * ratios[u]
            passing += shares[v, u]
            if u < v:
                shares[u, u + 1] += passing
    return np.array([log_weights[n], ratios[n]]), shares


@entry
def swap_ends(links: np.ndarray, successors: np.ndarray, uniforms: np.ndarray) -> None:
    """Let two random paths trade successors by a heat bath, once for each row of `uniforms`."""
    n = len(successors)
    for row in range(len(uniforms)):
        a = int(uniforms[row, 0] * n)
        b = (a + 1 + int(uniforms[row, 1] * (n - 1))) % n
        i = successors[a]
        j = successors[b]
        change = links[a, j] + links[b, i] - links[a, i] - links[b, j]
        if uniforms[row, 2] * (1 + math.exp(change)) < 1:
            successors[a] = j
            successors[b] = i


@entry
def in_cycles(successors: np.ndarray, shuffled: np.ndarray) -> np.ndarray:
    """Draw an order of the particles with each cycle in a row, as `permutation_sum` weighs it."""
    # The cycle of a random particle goes last, and so on for those that are left.
    order = successors.copy()
    placed = np.zeros(len(successors), np.bool_)
    end = len(successors)
    for first in shuffled:
        length = 0
        particle = first
        while not placed[particle]:
            placed[particle] = True
            length = length + 1
            particle = successors[particle]
        for place in range(end - length, end):
            order[place] = particle
            particle = successors[particle]
        end -= length
    return order
