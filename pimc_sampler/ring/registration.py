"""Putting a ring's variables and terms in the model."""

import weakref
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler.methods.exchange.paths import Bosons
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.records import add_dim, bead_dims, describe_ring
from pimc_sampler.ring.refusals import require_compatible
from pimc_sampler.ring.variables import BeadsRV, LevelsRV, ShapeRV, VolumeRV

_homes: "weakref.WeakKeyDictionary[Ring, Any]" = weakref.WeakKeyDictionary()


def home_of(ring: Ring) -> pm.Model | None:
    """The model that it was made in, while that lives."""
    return _homes[ring]() if ring in _homes else None


def register(name: str, ring: Ring) -> pt.TensorVariable:
    model = pm.modelcontext(None)
    if not isinstance(name, str):
        raise TypeError(f'name={_checks.show(name)} is not a string. Start with a name, like "q".')
    require_compatible(name, *ring.traits)
    springs = ring.springs
    stride = ring.action.stride
    if spare := -springs.n_beads % stride:
        raise ValueError(
            f'n_beads={springs.n_beads} does not suit action="{ring.action.name}", which takes '
            f"beads {stride} at a time. Use n_beads={springs.n_beads + spare}."
        )
    if ring.path.parity and np.ptp(springs.mass, axis=0).any():
        raise ValueError(
            f"mass={_checks.show(springs.mass)} differs between particles, but statistics= makes "
            "them identical. Give them one mass."
        )
    beads = BeadsRV(ring).variable(springs.shape)
    levels = LevelsRV(ring).variable((springs.n_beads,)) if ring.action.has_level_variable else None
    volume = None if ring.pressure is None else VolumeRV(ring).variable(())
    shape = ShapeRV(ring).variable((ring.n_shape_numbers,)) if ring.n_shape_numbers else None
    # Built first, so that a bad potential leaves the model as it was.
    action = ring.action_at(volume, shape).potential_share(beads, levels)
    if not (ring.path.is_plain or ring.path.parity):
        action += ring.path.extra_action(beads)

    full_name = model.name_for(name)
    if full_name in model.named_vars:
        raise ValueError(f"name={name!r} is already in the model. Choose another.")
    along = add_dim(model, full_name + _names.BEAD_DIM, np.arange(springs.n_beads))
    if ring.path.frame is not None:  # the atoms keep their numbers
        add_dim(model, full_name + "_axis0", ring.path.frame.free)
    model.register_rv(beads, name, dims=(along, *bead_dims(model, full_name, springs.bead_shape)))
    if levels is not None:
        model.register_rv(levels, name + _names.LEVELS, dims=(along,))
    if volume is not None:
        model.register_rv(volume, name + _names.LOG_VOLUME)
    if shape is not None:
        model.register_rv(shape, name + _names.CELL_SHAPE)
    pm.Potential(name + _names.POTENTIAL_TERM, -action)
    if isinstance(ring.path, Bosons):  # a term of its own, which PMMLangevin treats apart
        pm.Potential(name + _names.EXCHANGE_TERM, -ring.path.exchange_action(beads))
    for sign in (ring.action.sign(beads, levels), ring.path.sign(beads)):
        if sign is not None:
            pm.Deterministic(name + _names.SIGN, sign)
    _homes[ring] = weakref.ref(model)
    describe_ring(model, full_name, ring)
    return beads
