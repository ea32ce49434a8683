"""The estimator of the levels' populations."""

from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler.graphs.notes import noted
from pimc_sampler.methods.levels.action import LevelAction
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.dims import Dims, add_dim
from pimc_sampler.ring.records import record_variable
from pimc_sampler.ring.variables import levels_of, ring_of


def Populations(name: str, q: pt.TensorVariable, *, dims: Dims = None) -> pt.TensorVariable:
    """Record the population of each diabatic level of a multi-level ring.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.

    Returns
    -------
    A `pm.Deterministic`, with an entry for each level.
    """
    ring = ring_of(q)
    ring.require_compatible(q.name, "Populations")
    n_levels = ring.action.n_levels
    model = pm.modelcontext(None)

    def build(action: LevelAction, beads: Any, levels: Any) -> pt.TensorVariable:
        projectors = [np.diag(row)[None] for row in np.eye(n_levels)]
        return pt.stack([action.matrix_estimates(p, beads, levels).mean() for p in projectors])

    dim = add_dim(model.name_for(name) + "_level", np.arange(n_levels))
    value = build(cast(LevelAction, ring.action), q, levels_of(q))
    recipe = Recipe(q.name, "operator", build, (n_levels,))
    return record_variable(name, noted(value, recipe), dims, [dim])
