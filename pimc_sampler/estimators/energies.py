"""Energy estimators, as derivatives of log Z_N.

The potential energy is the response to the potential's strength, and the kinetic energy that to
the inverse mass. Taken at fixed beads, the latter is the primitive estimator. Taken while the ring
swells with its thermal wavelength, it is the centroid virial. So one recipe serves every action
and any number of levels, and each estimator has the order of its action.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler.estimators.recording import record, sum_by_atom
from pimc_sampler.measure.variables import foreign_terms, levels_of, ring_of

_ESTIMATORS = ("virial", "primitive")


def PotentialEnergy(name: str, q: pt.TensorVariable) -> pt.TensorVariable:
    """Record the estimator of ⟨V⟩."""
    ring, strength = ring_of(q), _dial(())
    action = ring.action.potential_share(q, levels_of(q), strength)
    return record(name, q, _slope(action, strength) / ring.springs.beta, "energy")


def KineticEnergy(
    name: str, q: pt.TensorVariable, *, estimator: str = "virial", per_atom: bool = False
) -> pt.TensorVariable:
    """Record the kinetic energy, in total or for each entry of the first axis of `bead_shape`.

    `estimator` is "virial" (centroid virial) or "primitive", whose variance grows with N.
    """
    _checks.one_of("estimator", estimator, _ESTIMATORS)
    ring = ring_of(q)
    lightness = _dial(ring.springs.bead_shape)
    kinetic = _response(q, estimator, 1.0, lightness) / ring.springs.beta
    value = sum_by_atom(ring, kinetic) if per_atom else kinetic.sum()
    return _record_checked(name, q, value, needs_whole_potential=estimator == "virial")


def TotalEnergy(name: str, q: pt.TensorVariable, *, estimator: str = "virial") -> pt.TensorVariable:
    """Record the energy, and as `<name>_heat_terms` what `heat_capacity` needs."""
    _checks.one_of("estimator", estimator, _ESTIMATORS)
    ring, cooling = ring_of(q), _dial(())
    classical = np.float64(ring.springs.mass.size / 2)
    virial = _response(q, "virial", cooling, cooling)
    primitive = _response(q, "primitive", cooling, cooling)
    energy = (virial if estimator == "virial" else primitive) / ring.springs.beta
    variable = _record_checked(name, q, energy, needs_whole_potential=True)

    # C/k_B is the covariance of the first two terms, plus the mean of the third.
    if not ring.forces.has_hessian:
        terms = [virial, primitive, classical]
    elif estimator == "primitive":
        whole = classical * ring.springs.n_beads - 2 * ring.path.spring_action(q).sum()
        terms = [primitive, primitive, whole - _slope(primitive, cooling)]
    else:
        terms = [virial, virial, classical - _slope(virial, cooling)]
    pm.Deterministic(name + _names.HEAT_TERMS, pt.stack(terms))
    return variable


def _dial(shape: tuple[int, ...]) -> pt.TensorVariable:
    """Ones, as a node of their own, to differentiate by."""
    return pt.as_tensor(np.ones(shape)).copy()


def _slope(value: pt.TensorVariable, dial: pt.TensorVariable) -> pt.TensorVariable:
    return pt.grad(value, dial, disconnected_inputs="ignore")


def _response(q: Any, estimator: str, strength: Any, dial: Any) -> pt.TensorVariable:
    """-d log Z_N / d dial, where the dial divides the mass."""
    ring = ring_of(q)
    springs = ring.springs
    if estimator == "virial":
        # Written so that it gives back q to the last bit, and a calculator's results are reused.
        beads = q + (pt.sqrt(dial) - 1) * (q - ring.path.virial_centre(q))
        free = pt.full(springs.bead_shape, np.float64(0.5))
    else:
        beads, free = q, springs.n_beads / 2 - ring.path.spring_action(q).sum(axis=0)
    action = ring.action.potential_share(beads, levels_of(q), strength, dial)
    return (free if dial.ndim else free.sum()) + _slope(action, dial)


def _record_checked(name: str, q: Any, value: Any, needs_whole_potential: bool) -> Any:
    if needs_whole_potential:
        _refuse_foreign_terms(pm.modelcontext(None), q, name)
    variable = record(name, q, value, "energy")
    if needs_whole_potential:
        variable.tag.whole_potential_of = q.name
    return variable


def check_energy_estimators(model: pm.Model, q: pt.TensorVariable) -> None:
    """Catch terms that were added to the model after its estimators."""
    for variable in model.deterministics:
        if getattr(variable.tag, "whole_potential_of", None) == q.name:
            _refuse_foreign_terms(model, q, variable.name)


def _refuse_foreign_terms(model: pm.Model, q: pt.TensorVariable, name: str) -> None:
    if terms := foreign_terms(model.root, q, q):
        raise ValueError(
            f"The estimator {name!r} sees only the potential of the ring {q.name!r}, but the terms "
            f"{terms} also act on it, so it would be wrong. Move them into `potential`, or use "
            'KineticEnergy(..., estimator="primitive") alone.'
        )
