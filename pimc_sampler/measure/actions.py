"""The potential's share of the action, and the estimator of an operator, for each kind of ring."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.forces.calculator import CalculatorPotential
from pimc_sampler.graphs import levels as lv
from pimc_sampler.graphs.bead_functions import BeadGraph, wrap
from pimc_sampler.measure.description import Ring
from pimc_sampler.ring.springs import to_modes

# Enough to integrate a quartic potential exactly along a Matsubara path.
POINTS_PER_MODE = 4


def path_points(ring: Ring, beads: pt.TensorVariable) -> pt.TensorVariable:
    """Where the potential is evaluated: at the beads, or densely along a Matsubara path."""
    if ring.action == "matsubara":
        n_modes = ring.springs.n_beads
        fine = to_modes(np.eye(POINTS_PER_MODE * n_modes))[:n_modes]
        interpolation = np.sqrt(POINTS_PER_MODE) * fine.T @ to_modes(np.eye(n_modes))
        return pt.tensordot(interpolation, beads, axes=1)
    return pt.specify_shape(beads, ring.springs.shape)


def measuring_points(ring: Ring, beads: pt.TensorVariable) -> pt.TensorVariable:
    """Where observables are evaluated. Suzuki-Chin's odd beads are only auxiliary."""
    points = wrap(path_points(ring, beads), ring.period)
    return points[::2] if ring.action == "suzuki_chin" else points


def packed_potential(ring: Ring, beads: pt.TensorVariable, strength: Any = 1.0) -> Any:
    matrix = BeadGraph("potential", ring.potential, ring.springs.bead_shape)
    points = pt.specify_shape(wrap(beads, ring.period), ring.springs.shape)
    return lv.packed_entries(matrix, points, np.float64(ring.springs.beta_n) * strength)


def potential_action(
    ring: Ring,
    beads: pt.TensorVariable,
    levels: pt.TensorVariable | None,
    strength: Any = 1.0,
    lightness: Any = 1.0,
) -> pt.TensorVariable:
    """S_N less its springs, were the potential times `strength` and the mass over `lightness`.

    Energy estimators are derivatives in those two.
    """
    springs = ring.springs
    beta_n = np.float64(springs.beta_n)
    if ring.n_levels:
        packed = packed_potential(ring, beads, strength)
        if levels is None:
            return -lv.LevelTrace()(packed)[0][0]
        mixing, diagonal = lv.bead_matrices(packed)
        return pt.sum(lv.links(_damping(diagonal), levels) - pt.log(abs(lv.links(mixing, levels))))
    if isinstance(ring.potential, CalculatorPotential):
        return beta_n * strength * ring.potential(beads).sum()

    energy = BeadGraph("potential", ring.potential, springs.bead_shape)
    if energy.shape:
        raise ValueError(
            f"potential returns shape {energy.shape} for one bead of "
            f"bead_shape={springs.bead_shape}. Return a scalar: sum over the coordinates, or use "
            "MultiLevelRingPolymer for a matrix."
        )
    points = wrap(path_points(ring, beads), ring.period)
    if ring.action == "matsubara":
        return beta_n / POINTS_PER_MODE * strength * energy.over(points).sum()
    if ring.action == "trotter":
        return beta_n * strength * energy.over(points).sum()

    simpson = np.tile([2 / 3, 4 / 3], springs.n_beads // 2)
    slope = pt.grad(energy.value, energy.bead, disconnected_inputs="ignore")
    squared_force = pt.sum(energy.over(points[1::2], slope) ** 2 * (lightness / springs.mass))
    correction = beta_n**3 * springs.hbar**2 / 9 * strength**2 * squared_force
    return beta_n * strength * pt.sum(simpson * energy.over(points)) + correction


def _damping(diagonal: pt.TensorVariable) -> pt.TensorVariable:
    return 0.5 * (diagonal[:, :, None] + diagonal[:, None, :])


def link_log_weights(ring: Ring, beads: pt.TensorVariable) -> pt.TensorVariable:
    """log |M_k[i, j]|, with shape (N, L, L)."""
    mixing, diagonal = lv.bead_matrices(packed_potential(ring, beads))
    return pt.log(abs(mixing)) - _damping(diagonal)


def weight_sign(ring: Ring, beads: pt.TensorVariable, levels: Any) -> pt.TensorVariable:
    packed = packed_potential(ring, beads)
    if levels is None:
        return lv.LevelTrace()(packed)[0][1]
    return pt.prod(pt.sign(lv.links(lv.bead_matrices(packed)[0], levels)))


def matrix_estimate(ring: Ring, beads: Any, levels: Any, operator: Any) -> pt.TensorVariable:
    """Each bead's estimate of an operator on the levels, given with shape (N, L, L)."""
    packed = packed_potential(ring, beads)
    if levels is None:
        return pt.sum(operator * lv.LevelDensities()(packed), axis=(1, 2))
    # (A M)[l, l'] / M[l, l'], where the factor of D on the right cancels.
    mixing, diagonal = lv.bead_matrices(packed)
    uphill = 0.5 * (diagonal[:, :, None] - diagonal[:, None, :])
    scaled = operator * pt.exp(pt.minimum(uphill, 600.0))
    inserted = (scaled[:, :, :, None] * mixing[:, None, :, :]).sum(axis=2)
    return lv.links(inserted, levels) / lv.links(mixing, levels)
