"""Estimators of operators that depend on position."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pimc_sampler import _names
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph
from pimc_sampler.graphs.kernel_op import KernelOp
from pimc_sampler.graphs.levels import OperatorCorrelation, count_levels
from pimc_sampler.measure import actions
from pimc_sampler.measure.description import Ring
from pimc_sampler.measure.records import add_dim, bead_dims, record_unit
from pimc_sampler.measure.rings import first_bead
from pimc_sampler.measure.variables import companion, ring_of
from pimc_sampler.numerics.correlation import circular_autocorrelation

# Each origin of a correlation between level operators costs a pass around the ring.
_ORIGINS = 4


class _Autocorrelation(KernelOp):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return circular_autocorrelation

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [inputs[0].type.shape]


def levels_of(q: pt.TensorVariable) -> pt.TensorVariable | None:
    return None if ring_of(q).marginalize else companion(pm.modelcontext(None), q, _names.LEVELS)


def Observable(name: str, q: pt.TensorVariable, f: BeadFunction) -> pt.TensorVariable:
    """Record the estimator of the operator `f` on the ring `q`.

    `f` maps one bead to a scalar or an array. On a multi-level ring it gives a symmetric (L, L)
    matrix, or a scalar, which stands for a multiple of the identity.
    """
    ring = ring_of(q)
    operator = _operator(ring, f)
    values = operator.over(actions.measuring_points(ring, q))
    if ring.n_levels and operator.shape:
        values = actions.matrix_estimate(ring, q, levels_of(q), values)
    return pm.Deterministic(name, values.mean(axis=0))


def Populations(name: str, q: pt.TensorVariable) -> pt.TensorVariable:
    """Record the population of each diabatic level of a multi-level ring."""
    ring = ring_of(q)
    if not ring.n_levels:
        raise ValueError(f"q={q.name!r} has one level. Populations needs a MultiLevelRingPolymer.")
    levels, model = levels_of(q), pm.modelcontext(None)
    projectors = [np.diag(row)[None] for row in np.eye(ring.n_levels)]
    shares = [actions.matrix_estimate(ring, q, levels, p).mean() for p in projectors]
    dim = add_dim(model, model.name_for(name) + "_level", np.arange(ring.n_levels))
    return pm.Deterministic(name, pt.stack(shares), dims=dim)


def ImaginaryTimeCorrelation(name: str, q: pt.TensorVariable, f: BeadFunction) -> pt.TensorVariable:
    """Record ⟨f(τ) f(0)⟩, entry by entry of `f`, along the dimension `<name>_tau`.

    τ runs over [0, β) in steps of β/N, or of 2β/N under the Suzuki-Chin action.
    """
    ring, model = ring_of(q), pm.modelcontext(None)
    operator = _operator(ring, f)
    points = actions.measuring_points(ring, q)
    values, shape = operator.over(points), operator.shape
    n_lags = ring.springs.n_beads // (2 if ring.action == "suzuki_chin" else 1)
    if ring.n_levels and shape:
        if not ring.marginalize:
            raise ValueError(
                "f is a matrix, and marginalize=False has no estimator for its correlation. "
                "Use marginalize=True."
            )
        packed, shape = actions.packed_potential(ring, q), ()
        origins = np.unique(np.arange(_ORIGINS) * n_lags // _ORIGINS)
        orders = [np.roll(np.arange(n_lags), -origin) for origin in origins]
        each = [OperatorCorrelation()(packed[:, order], values[order]) for order in orders]
        correlation = pt.stack(each).mean(axis=0)
    else:
        correlation = _Autocorrelation()(values.reshape((values.shape[0], -1)))
        if ring.action == "matsubara":
            correlation = correlation[:: actions.POINTS_PER_MODE]
    full_name = model.name_for(name)
    tau = add_dim(model, full_name + "_tau", np.arange(n_lags) * ring.springs.beta / n_lags)
    dims = (tau, *bead_dims(model, full_name, shape))
    return pm.Deterministic(name, correlation.reshape((n_lags, *shape)), dims=dims)


def RadiusOfGyration(name: str, q: pt.TensorVariable, *, per_atom: bool = False) -> Any:
    """Record the beads' root-mean-square distance from their centroid.

    With `bead_shape=(n_atoms, 3)` it is taken for each atom, and then averaged unless `per_atom`.
    """
    ring = ring_of(q)
    if ring.action == "suzuki_chin":
        raise ValueError(
            'RadiusOfGyration has no fourth-order estimator, so action="suzuki_chin" would not '
            'give the accuracy that it promises. Use action="trotter".'
        )
    squares = pt.mean((q - q.mean(axis=0)) ** 2, axis=0)
    if per_atom or squares.ndim > 1:
        radius = pt.sqrt(sum_by_atom(ring, squares))
    else:
        radius = pt.sqrt(squares.sum())
    return record(name, q, radius if per_atom else radius.mean(), "length")


def sum_by_atom(ring: Ring, values: pt.TensorVariable) -> pt.TensorVariable:
    if not ring.springs.bead_shape:
        raise ValueError("per_atom=True needs atoms, but bead_shape=(). Drop per_atom.")
    return values.sum(axis=tuple(range(1, values.ndim)))


def record(name: str, q: pt.TensorVariable, value: Any, dimension: str) -> pt.TensorVariable:
    """A Deterministic, scalar or per atom, with its unit where the ring has units."""
    model, units = pm.modelcontext(None), ring_of(q).units
    dims = bead_dims(model, q.name, ring_of(q).springs.bead_shape)[: value.ndim]
    variable = pm.Deterministic(name, value, dims=tuple(dims) or None)
    if units is not None:
        record_unit(model, variable.name, getattr(units, dimension))
    return variable


def _operator(ring: Ring, f: BeadFunction) -> BeadGraph:
    operator = BeadGraph("f", f, ring.springs.bead_shape)
    if ring.n_levels:
        check_level_operator(operator, ring.n_levels, first_bead(ring))
    return operator


def check_level_operator(operator: BeadGraph, n_levels: int, near: np.ndarray) -> None:
    if operator.shape not in ((), (n_levels, n_levels)):
        raise ValueError(
            f"The observable {operator.argument} returns shape {operator.shape}, but the potential "
            f"has {n_levels} levels. Return a scalar or a ({n_levels}, {n_levels}) matrix."
        )
    if operator.shape:
        count_levels(operator, near)
