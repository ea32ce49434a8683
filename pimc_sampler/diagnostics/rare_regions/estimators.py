"""The graphs that give a model's estimators at a line's point."""

from typing import Any

from pytensor.graph.traversal import ancestors

from pimc_sampler import _names
from pimc_sampler.diagnostics.bead_error import BeadTerms
from pimc_sampler.estimators.recording import estimators_on, recipes_of, size_of
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.setup import Setup

# A larger array would double the size of the trace, and is left to the draws.
_MOST_ENTRIES = 2000


def takes_line_averages(setup: Setup) -> bool:
    """Tell whether line averages apply. They fail where atoms trade places, as in a liquid."""
    ring = setup.ring
    if ring is not None and (ring.path.parity or ring.cell and ring.plan.has_many_atoms):
        return False
    return any(setup.q in ancestors([x]) for x in setup.model.deterministics)


def estimators_on_lines(setup: Setup, seldom: AuxiliaryOutputs) -> list[tuple[str, Any, Any, int]]:
    """List each estimator's name, where and by which graph it is evaluated, and its size.

    Where the bead error or an observable's field is compiled for every draw, most estimators come
    with that for nothing.
    """
    model = setup.model
    q = setup.q
    outputs = setup.outputs
    found = []
    recipes = recipes_of(model, q)
    is_compiled = outputs.is_used
    is_alone = len(model.basic_RVs) + len(model.potentials) == 2
    action = setup.ring.action if setup.ring else None
    knows_energies = setup.find(BeadTerms) and is_alone and type(action) is Trotter
    for variable in estimators_on(model, q):
        name = variable.name
        recipe = recipes.get(variable.name)
        if name + _names.END_TO_END in model.named_vars or name.endswith(_names.HEAT_TERMS):
            continue
        if (size := size_of(model, variable)) > _MOST_ENTRIES:
            continue
        if knows_energies and recipe and recipe.from_force:
            graph = recipe.from_force(action, q, outputs.force, -outputs.rest_logp)
            found.append((name, outputs, graph, size))
        else:
            is_cheap = recipe.kind == "operator" if recipe else name == q.name + _names.SIGN
            found.append((name, outputs if is_compiled and is_cheap else seldom, variable, size))
    return found
