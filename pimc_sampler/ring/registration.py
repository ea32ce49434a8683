"""Putting a ring's terms in the model."""

import weakref

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler.graphs.notes import noted
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.dims import Dims, add_dim, bead_dims, check_dims, chosen_dims
from pimc_sampler.ring.records import record_variable
from pimc_sampler.ring.terms import Term, Variables, require_compatible
from pimc_sampler.ring.variables import HOMES, Added, BeadsRV, ring_of, terms_of, variables_of


def register(name: str, ring: Ring, dims: Dims = None) -> pt.TensorVariable:
    model = pm.modelcontext(None)
    if not isinstance(name, str):
        raise TypeError(f'name={_checks.show(name)} is not a string. Start with a name, like "q".')
    ring.require_compatible(name)
    check_dims(dims, ring.springs.shape)
    variables = {"": BeadsRV(ring).variable(ring.springs.shape)}
    for term in ring.terms:
        term.check(ring)
        variables |= term.variables(ring)
    # Built first, so that a bad potential leaves the model as it was.
    actions = _summed_actions(ring, variables)

    full_name = model.name_for(name)
    if full_name in model.named_vars:
        raise ValueError(f"name={name!r} is already in the model. Choose another.")
    axes = _axes(full_name, ring, dims)
    for suffix, variable in variables.items():
        model.register_rv(variable, name + suffix, dims=axes.get(suffix))
    for suffix, action in actions.items():
        pm.Potential(name + suffix, -action)
    for term in ring.terms:
        if (sign := term.sign_of(variables)) is not None:
            record_variable(name + _names.SIGN, sign)
    ring.record(full_name)
    HOMES[ring] = weakref.ref(model)
    # A study that is given only the beads needs the model's terms and estimators, so it must live.
    variables[""].tag.model = model
    return variables[""]


def add_term(name: str, q: pt.TensorVariable, term: Term) -> pt.TensorVariable:
    """Put a further term on the ring `q`, as the `pm.Potential` of that name."""
    model = pm.modelcontext(None)
    ring = ring_of(q)
    terms = (*terms_of(model, q), term)
    require_compatible(q.name, terms, (*ring.traits, *(x for each in terms for x in each.traits)))
    term.check(ring)
    term = term.frozen(ring)
    action = pt.sum(list(term.actions(ring, variables_of(q)).values()))
    potential = pm.Potential(name, noted(-action, Added(q.name, term)))
    term.record(ring, q.name)
    return potential


def _summed_actions(ring: Ring, variables: Variables) -> dict[str, pt.TensorVariable]:
    total: dict[str, pt.TensorVariable] = {}
    for term in ring.terms:
        for suffix, action in term.actions(ring, variables).items():
            total[suffix] = total[suffix] + action if suffix in total else action
    return total


def _axes(name: str, ring: Ring, dims: Dims) -> dict[str, tuple[str, ...]]:
    """Name the axes of the ring's variables that have an entry for each bead."""
    along = add_dim(name + _names.BEAD_DIM, np.arange(ring.springs.n_beads))
    if ring.path.frame is not None:  # the atoms keep their numbers
        add_dim(name + "_axis0", ring.path.frame.free)
    usual = (along, *bead_dims(name, ring.springs.bead_shape))
    chosen = chosen_dims(dims, ring.springs.shape, usual)
    return {"": chosen, _names.LEVELS: chosen[:1]}
