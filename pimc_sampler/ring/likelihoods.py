"""The trap of putting a ring in a likelihood."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pimc_sampler import _names


def require_no_likelihood(model: pm.Model, q: pt.TensorVariable) -> None:
    """A `pm.Potential` may be a physical term, so it counts only beside an unknown parameter."""
    model = model.root
    own = model.named_vars[q.name + _names.POTENTIAL_TERM]
    acting = set(ancestors([own]))
    parameters = [x.name for x in model.free_RVs if x in acting and not hasattr(x.owner.op, "ring")]
    likelihoods = [x.name for x in model.observed_RVs if q in ancestors([x])]
    if parameters:
        estimators = {x for x in model.deterministics if q in ancestors([x])} - acting
        potentials = [x for x in model.potentials if not estimators.isdisjoint(ancestors([x]))]
        likelihoods += [x.name for x in potentials]
    if not likelihoods:
        return
    prior = f" The prior of {parameters} is also multiplied by the ring's partition function."
    raise ValueError(
        f"The likelihood {likelihoods} depends on the ring {q.name!r}. It sees one ring at a time, "
        "and not a thermal average, so the posterior is not that of a fit to such an average."
        f"{prior * bool(parameters)} To fit one, sample the ring at fixed parameters first. Then "
        "put reweighted_average(idata, potential, f) in the likelihood of a model without a ring."
    )
