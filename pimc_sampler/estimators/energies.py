"""Energy estimators, as derivatives of log Z_N.

The potential energy is the response to the potential's strength, and the kinetic energy that to
the inverse mass. Taken at fixed beads, the latter is the primitive estimator. Taken while the ring
scales with its thermal wavelength, it is the centroid virial. So one recipe serves every action
and any number of levels, and each estimator has the order of its action.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler.estimators.recording import record, sum_by_atom
from pimc_sampler.graphs.notes import noted
from pimc_sampler.graphs.numbers import number
from pimc_sampler.ring.actions import Action
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.dims import Dims
from pimc_sampler.ring.records import record_constant, record_variable
from pimc_sampler.ring.variables import action_of, demanding, levels_of, log_volume_of, ring_of

_ESTIMATORS = ("virial", "primitive")


def PotentialEnergy(name: str, q: pt.TensorVariable, *, dims: Dims = None) -> pt.TensorVariable:
    """Record the estimator of ⟨V⟩.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.

    Returns
    -------
    A `pm.Deterministic`, in the ring's unit of energy.
    """
    value = _potential(action_of(q), q, levels_of(q))
    recipe = Recipe(q.name, "potential", _potential, from_force=_known_potential)
    is_smooth = ring_of(q).forces.is_smooth()
    return record(name, q, value, "energy", recipe, is_smooth=is_smooth, dims=dims)


def KineticEnergy(
    name: str,
    q: pt.TensorVariable,
    *,
    estimator: str = "virial",
    per_atom: bool = False,
    dims: Dims = None,
) -> pt.TensorVariable:
    """Record the kinetic energy, in total or for each entry of the first axis of `bead_shape`.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.
    estimator
        "virial" (the centroid virial), or "primitive", whose variance grows with N.
    per_atom
        Whether to split it.

    Returns
    -------
    A `pm.Deterministic`, in the ring's unit of energy.
    """
    _checks.one_of("estimator", estimator, _ESTIMATORS)
    ring = ring_of(q)
    build = partial(_kinetic, estimator, per_atom)
    ring.require_compatible(q.name, *["per_atom"] * bool(per_atom))
    value = build(action_of(q), q, levels_of(q))
    shape = ring.path.point_shape[: value.ndim]

    def from_force(action: Action, beads: Any, force: Any, share: Any) -> pt.TensorVariable:
        kinetic = _known_kinetic(estimator, action, beads, force)
        return action.path.for_all_atoms(sum_by_atom(kinetic)) if per_atom else kinetic.sum()

    recipe = Recipe(q.name, "kinetic", build, shape, from_force=from_force)
    if estimator == "primitive":
        return record(name, q, value, "energy", recipe, dims=dims)
    recorded = record(name, q, value, "energy", recipe, demanding(name, q), dims=dims)
    _mark_virial(name, q, partial(_kinetic, "primitive", per_atom))
    return recorded


def TotalEnergy(
    name: str, q: pt.TensorVariable, *, estimator: str = "virial", dims: Dims = None
) -> pt.TensorVariable:
    """Record the energy, and as `<name>_heat_terms` what `heat_capacity` needs.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.
    estimator
        "virial" (the centroid virial), or "primitive", whose variance grows with N.

    Returns
    -------
    A `pm.Deterministic`, in the ring's unit of energy.
    """
    _checks.one_of("estimator", estimator, _ESTIMATORS)
    ring = ring_of(q)
    build = partial(_heat_terms, estimator)
    energy = partial(_total, estimator)

    def from_force(action: Action, beads: Any, force: Any, share: Any) -> pt.TensorVariable:
        kinetic = _known_kinetic(estimator, action, beads, force).sum()
        return kinetic + _known_potential(action, beads, force, share)

    value = energy(action_of(q), q, levels_of(q))
    recipe = Recipe(q.name, "total", energy, from_force=from_force)
    variable = record(name, q, value, "energy", recipe, demanding(name, q), dims=dims)
    record_variable(name + _names.HEAT_TERMS, noted(_heat(build, q), Recipe(q.name, "heat", build)))
    # The heat terms may hold the virial, whichever estimator was asked for.
    has_virial = estimator == "virial" or not (ring.forces.has_hessian and ring.path.is_plain)
    if has_virial and _mark_virial(name, q, partial(_total, "primitive")):
        record_variable(
            name + _names.PRIMITIVE + _names.HEAT_TERMS, _heat(_primitive_heat_terms, q)
        )
    return variable


def _heat(build: Callable[..., Any], q: pt.TensorVariable) -> pt.TensorVariable:
    """Give the terms of the heat capacity, which under pressure are the enthalpy's."""
    terms = build(action_of(q), q, levels_of(q))
    if (log_volume := log_volume_of(q)) is None:
        return terms
    return terms + np.array([1.0, 1.0, 0.0]) * ring_of(q).pressure_work(log_volume)


def weighted_kinetic_energy(name: str, q: pt.TensorVariable, weights: np.ndarray) -> Any:
    """Record the sum over coordinates of `weights` times the kinetic energy above kT/2."""
    factors = number("weights", weights)

    def build(action: Action, beads: Any, levels: Any, estimator: str = "virial") -> Any:
        response = _response(action, beads, levels, estimator, 1.0, unit_factor(weights.shape))
        return pt.sum((response - 0.5) * (factors / action.path.beta))

    def from_force(action: Action, beads: Any, force: Any, share: Any) -> pt.TensorVariable:
        kinetic = _known_kinetic("virial", action, beads, force)
        return pt.sum((kinetic - 0.5 / action.path.beta) * factors)

    value = build(action_of(q), q, levels_of(q))
    recipe = Recipe(q.name, "kinetic", build, weights=factors, from_force=from_force)
    recorded = record(name, q, value, None, recipe, demanding(name, q))
    _mark_virial(name, q, partial(build, estimator="primitive"))
    return recorded


def _known_potential(action: Action, beads: Any, force: Any, share: Any) -> pt.TensorVariable:
    return share / action.path.beta


def _known_kinetic(estimator: str, action: Action, beads: Any, force: Any) -> pt.TensorVariable:
    """Give the kinetic energy of each coordinate, from forces that are already known."""
    path = action.path
    beta = action.path.beta
    if estimator == "virial":
        return (1 - pt.sum((beads - path.virial_centre(beads)) * force, axis=0)) / (2 * beta)
    return (path.springs.n_beads / 2 - path.spring_action(beads).sum(axis=0)) / beta


def _potential(action: Action, beads: Any, levels: Any) -> pt.TensorVariable:
    strength = unit_factor(())
    share = action.potential_share(beads, levels, strength)
    return slope_in(share, strength) / action.path.beta


def _kinetic(estimator: str, per_atom: bool, action: Action, beads: Any, levels: Any) -> Any:
    springs = action.path.springs
    response = _response(action, beads, levels, estimator, 1.0, unit_factor(springs.bead_shape))
    kinetic = response / action.path.beta
    return sum_by_atom(kinetic) if per_atom else kinetic.sum()


def _total(estimator: str, action: Action, beads: Any, levels: Any) -> pt.TensorVariable:
    cooling = unit_factor(())
    return _response(action, beads, levels, estimator, cooling, cooling) / action.path.beta


def _heat_terms(estimator: str, action: Action, beads: Any, levels: Any) -> pt.TensorVariable:
    """C/k_B is the covariance of the first two, plus the mean of the third."""
    springs = action.path.springs
    cooling = unit_factor(())
    classical = np.float64(springs.mass.size / 2)
    responses = (_response(action, beads, levels, x, cooling, cooling) for x in _ESTIMATORS)
    virial, primitive = responses
    if not action.forces.has_hessian:
        return pt.stack([virial, primitive, classical])
    if not action.path.is_plain:  # the virial's second derivative diverges at a wall
        scale = unit_factor(())
        scaled = _response(action, beads, levels, "virial", cooling, cooling, scale)
        return pt.stack([virial, primitive, scaled - slope_in(scaled, scale)])
    if estimator == "primitive":
        return _primitive_heat_terms(action, beads, levels)
    return pt.stack([virial, virial, classical - slope_in(virial, cooling)])


def _primitive_heat_terms(action: Action, beads: Any, levels: Any) -> pt.TensorVariable:
    cooling = unit_factor(())
    primitive = _response(action, beads, levels, "primitive", cooling, cooling)
    free = np.float64(math.prod(action.path.springs.shape) / 2)
    whole = free - 2 * action.path.spring_action(beads).sum()
    return pt.stack([primitive, primitive, whole - slope_in(primitive, cooling)])


def unit_factor(shape: tuple[int, ...]) -> pt.TensorVariable:
    """Ones, as a node of their own, to differentiate by."""
    return pt.as_tensor(np.ones(shape)).copy()


def slope_in(value: pt.TensorVariable, factor: pt.TensorVariable) -> pt.TensorVariable:
    return pt.grad(value, factor, disconnected_inputs="ignore")


def _response(
    action: Action,
    q: Any,
    levels: Any,
    estimator: str,
    strength: Any,
    factor: Any,
    scale: Any = None,
) -> pt.TensorVariable:
    """-d log Z_N / d factor, where the factor divides the mass, and β is times `scale`."""
    path = action.path
    springs = action.path.springs
    mass_divisor = 1.0 if scale is None else scale
    if estimator == "virial":
        # Written so that it gives back q to the last bit, and a calculator's results are reused.
        beads = q + (pt.sqrt(factor) - 1) * (q - path.virial_centre(q, mass_divisor))
        free = pt.full(springs.bead_shape, np.float64(0.5))
        extra = path.virial_action(q, beads, mass_divisor, factor)
    else:
        beads = q
        free = springs.n_beads / 2 - path.spring_action(q).sum(axis=0)
        extra = path.extra_action(q, factor)
    scaled = (strength, factor) if scale is None else (scale * strength, scale * factor)
    share = action.potential_share(beads, levels, *scaled)
    if not path.is_plain:
        share += extra
    return (free if factor.ndim else free.sum()) + slope_in(share, factor)


def _mark_virial(name: str, q: pt.TensorVariable, primitive: Callable[..., Any]) -> bool:
    """Where the potential may jump, record the `primitive` estimator too. Tell whether it may."""
    ring = ring_of(q)
    is_smooth = ring.forces.is_smooth()
    record_constant(
        pm.modelcontext(None).name_for(name) + _names.MAY_BE_DISCONTINUOUS, not is_smooth
    )
    may_jump = ring.forces.may_jump() or ring.path.period is not None
    if may_jump := may_jump and ring.springs.n_beads > 1:
        value = primitive(action_of(q), q, levels_of(q))
        record_variable(
            name + _names.PRIMITIVE, ring.path.for_all_atoms(value) if value.ndim else value
        )
    return may_jump
