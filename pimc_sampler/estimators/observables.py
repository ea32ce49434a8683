"""Estimators of operators that depend on position."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks, _names
from pimc_sampler.estimators.recording import mark_no_event, record, record_curve, sum_by_atom
from pimc_sampler.forces.calculators.potential import CalculatorForces
from pimc_sampler.forces.calculators.properties import PropertyOp
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.graphs.notes import noted
from pimc_sampler.graphs.numbers import number
from pimc_sampler.ring.actions import Action
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.dims import Dims, add_dim, bead_dims
from pimc_sampler.ring.records import record_variable
from pimc_sampler.ring.variables import action_of, levels_of, ring_of


def Observable(
    name: str, q: pt.TensorVariable, f: BeadFunction, *, dims: Dims = None
) -> pt.TensorVariable:
    """Record the estimator of the operator `f` on the ring `q`.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.
    f
        Maps one bead to a scalar or an array. On a multi-level ring it gives a symmetric (L, L)
        matrix, or a scalar, which stands for a multiple of the identity.

    Returns
    -------
    A `pm.Deterministic`: the mean of `f` over the beads.
    """
    ring = ring_of(q)
    operator = action_of(q).operator(f, ring.first_bead)

    def build(action: Action, beads: Any, levels: Any) -> pt.TensorVariable:
        return action.estimates(operator, beads, levels).mean(axis=0)

    value = build(action_of(q), q, levels_of(q))
    recipe = Recipe(q.name, "operator", build, operator.shape[: value.ndim], operator)
    variable = record_variable(name, noted(value, recipe), dims, shape=recipe.shape)
    if operator.is_constant:
        mark_no_event(variable)
    return variable


def Histogram(
    name: str, q: pt.TensorVariable, f: BeadFunction, *, bins: ArrayLike, dims: Dims = None
) -> pt.TensorVariable:
    """Record the probability density of `f`, as its mean over each bin.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.
    f
        Maps one bead to a number. The entries of an array, such as several bonds, are pooled.
    bins
        The bins' edges, in rising order. Whatever falls outside them is missing from the area.
    dims
        A name for its axis, as for any PyMC variable.

    Returns
    -------
    A `pm.Deterministic`, whose dimension `<name>_bin` holds the bins' centres.
    """
    ring = ring_of(q)
    edges = _checks.real_array("bins", bins)
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0) or np.isinf(edges).any():
        raise ValueError(
            f"bins={_checks.show(bins)} is not allowed. Give the edges, as finite numbers in "
            "rising order, such as np.linspace(-2, 2, 41)."
        )
    operator = action_of(q).operator(f, ring.first_bead)
    if operator.shape and ring.action.n_levels:
        raise ValueError(f"f returns shape {operator.shape} on several levels. Return one number.")
    widths = number("widths", np.diff(edges))
    # As in NumPy, the last bin holds its upper edge too.
    limits = number("edges", np.append(edges[:-1], np.nextafter(edges[-1], np.inf)))

    def build(action: Action, beads: Any, levels: Any) -> pt.TensorVariable:
        values = operator.over(action.measuring_points(beads)).ravel()
        places = pt.searchsorted(limits, values, side="right")
        # A value that is not a number must not pass for one that lies outside.
        share = pt.switch(pt.isnan(values).any(), np.nan, 1 / values.size.astype("float64"))
        counts = pt.zeros(len(edges) + 1)[places].inc(1.0)[1:-1]
        return pt.specify_shape(counts * share / widths, len(edges) - 1)

    value = build(action_of(q), q, None)
    recipe = Recipe(q.name, "operator", build, (len(edges) - 1,))
    centres = (edges[1:] + edges[:-1]) / 2
    return record_curve(name, noted(value, recipe), _names.BIN_DIM, centres, dims)


def CalculatorProperty(
    name: str, q: pt.TensorVariable, property: str, *, dims: Dims = None
) -> pt.TensorVariable:
    """Record another result of the ring's calculator. It comes with the forces, at no extra call.

    Parameters
    ----------
    name, q
        The estimator's name, and a ring from `from_ase`.
    property
        ASE's name for that result, such as "dipole", "charges" or "magmoms".
    dims
        Names for its axes, as for any PyMC variable.

    Returns
    -------
    A `pm.Deterministic`: its mean over the beads, in the calculator's unit.
    """
    ring = ring_of(q)
    action = action_of(q)
    op = PropertyOp("property", property, ring.forces, ring.closed_start)
    assert isinstance(action.forces, CalculatorForces)
    values = op(action.path.points(q), action.forces.deformation)
    return record_variable(name, values.mean(axis=0), dims)


def ImaginaryTimeCorrelation(
    name: str, q: pt.TensorVariable, f: BeadFunction, *, dims: Dims = None
) -> pt.TensorVariable:
    """Record ⟨f(τ) f(0)⟩, entry by entry of `f`, along the dimension `<name>_tau`.

    τ runs over [0, β) in steps of β/N, or of 2β/N under the Suzuki-Chin action.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.
    f
        A function of one bead, as for `Observable`.

    Returns
    -------
    A `pm.Deterministic`, with a row for each τ.
    """
    ring = ring_of(q)
    model = pm.modelcontext(None)
    operator = action_of(q).operator(f, ring.first_bead)
    ring.require_compatible(q.name, "ImaginaryTimeCorrelation")
    if operator.shape:
        ring.require_compatible(q.name, "correlation of a matrix")

    def build(action: Action, beads: Any, levels: Any) -> pt.TensorVariable:
        return action.correlation(operator, beads)

    correlation = build(action_of(q), q, None)
    n_lags, *shape = correlation.type.shape
    full_name = model.name_for(name)
    tau = add_dim(full_name + "_tau", np.arange(n_lags) * ring.springs.beta / n_lags)
    usual = (tau, *bead_dims(full_name, tuple(shape)))
    recipe = Recipe(q.name, "correlation", build, (n_lags, *shape))
    return record_variable(name, noted(correlation, recipe), dims, usual)


def RadiusOfGyration(
    name: str, q: pt.TensorVariable, *, per_atom: bool = False, dims: Dims = None
) -> Any:
    """Record the beads' root-mean-square distance from their centroid.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.
    per_atom
        With `bead_shape=(n_atoms, 3)`, gives it for each atom rather than their mean.

    Returns
    -------
    A `pm.Deterministic`, in the ring's unit of length.
    """
    ring = ring_of(q)
    ring.require_compatible(q.name, "RadiusOfGyration")
    squares = pt.mean((q - ring.path.virial_centre(q)) ** 2, axis=0)
    if per_atom or squares.ndim > 1:
        radius = pt.sqrt(sum_by_atom(squares))
    else:
        radius = pt.sqrt(squares.sum())
    return record(name, q, radius if per_atom else radius.mean(), "length", dims=dims)
