"""A ring's description rides on its variable's Op, to survive model transforms and pickling."""

import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pimc_sampler import _checks, _names
from pimc_sampler.graphs.notes import note_on, noted
from pimc_sampler.ring.actions import Action
from pimc_sampler.ring.centroid import Bias, CentroidTerm
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.likelihoods import require_no_likelihood
from pimc_sampler.ring.terms import Term, Variables, require_compatible

HOMES: "weakref.WeakKeyDictionary[Ring, Any]" = weakref.WeakKeyDictionary()


def home_of(ring: Ring) -> pm.Model | None:
    """The model that it was made in, while that lives."""
    return HOMES[ring]() if ring in HOMES else None


class RingRV(RandomVariable):
    """The Op of one of a ring's variables. A subclass gives its `logp` and its `start`."""

    signature = "()->()"
    __props__ = (*RandomVariable.__props__, "ring")

    def __init__(self, ring: Ring, **props: Any) -> None:
        self.ring = ring
        super().__init__(**props)

    def logp(self, value: pt.TensorVariable) -> pt.TensorVariable:
        raise NotImplementedError

    def start(self) -> pt.TensorVariable:
        raise NotImplementedError

    def variable(self, shape: tuple[int, ...]) -> pt.TensorVariable:
        # PyMC shows a density only the parameters, so the one parameter leads back here.
        parameter = noted(np.zeros((1,) * len(shape)), self)
        rng = pytensor.shared(np.random.default_rng())
        return self.make_node(rng, shape, parameter).default_output()

    @classmethod
    def rng_fn(cls, *arguments: Any) -> Any:
        raise NotImplementedError(
            "A ring has no forward sampler, and so no prior predictive. Use pm.sample."
        )


class _RingDistribution(pm.Distribution):
    """Defining it tells PyMC the density and the start of every `RingRV`."""

    rv_type = RingRV

    def logp(value: Any, parameter: Any) -> pt.TensorVariable:
        op = note_on(parameter, RingRV)
        assert op is not None
        return op.logp(pt.as_tensor(value))

    def support_point(variable: Any, *parameters: Any) -> pt.TensorVariable:
        return variable.owner.op.start()


class BeadsRV(RingRV):
    """The beads. Its density is the springs'; the potential is a `pm.Potential` beside it."""

    name = "ring_polymer"
    dtype = "float64"
    _print_name = ("RingPolymer", "\\operatorname{RingPolymer}")

    def logp(self, value: pt.TensorVariable) -> pt.TensorVariable:
        # Whichever sampler is used, it comes here once the model is complete.
        model = pm.Model.get_context(error_if_none=False) or home_of(self.ring)
        for q in model.free_RVs if model else ():
            if is_drawn_by(q, BeadsRV) and ring_of(q) is self.ring:
                require_sound(model, q)
        return -self.ring.path.spring_action(value)

    def start(self) -> pt.TensorVariable:
        ring = self.ring
        return pt.full(ring.springs.shape, np.float64(0) if ring.initval is None else ring.initval)


class Added(NamedTuple):
    """The note on the potential of a term that was added to a ring after that was made."""

    ring: str
    term: Term


def is_drawn_by(variable: Any, op_type: Any) -> bool:
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), op_type)


def is_part_of(variable: Any, ring: Ring) -> bool:
    return is_drawn_by(variable, RingRV) and variable.owner.op.ring is ring


def ring_of(q: Any) -> Ring:
    if not is_drawn_by(q, BeadsRV):
        raise TypeError(
            f"q={_checks.show(q)} is not a ring. Pass the variable that RingPolymer returned, "
            'or model["its name"].'
        )
    return q.owner.op.ring


def rings_in(model: pm.Model) -> list[Ring]:
    return [ring_of(q) for q in model.basic_RVs if is_drawn_by(q, BeadsRV)]


def variable_beside(model: pm.Model, q: pt.TensorVariable, suffix: str) -> pt.TensorVariable:
    """The variable that was made along with the ring `q`."""
    return model.root.named_vars[q.name + suffix]


def variables_of(q: pt.TensorVariable) -> Variables:
    """The ring's, in the current model. One may be data there, if `pm.do` has fixed it."""
    ring = ring_of(q)
    has = {
        _names.LEVELS: ring.action.has_level_variable,
        _names.LOG_VOLUME: ring.pressure is not None,
        _names.CELL_SHAPE: ring.n_shape_numbers,
    }
    return {"": q} | {x: variable_beside(pm.modelcontext(None), q, x) for x in has if has[x]}


def action_of(q: pt.TensorVariable) -> Action:
    """The ring's action, in its cell as that now is."""
    return ring_of(q).action_in(variables_of(q))


def levels_of(q: pt.TensorVariable) -> pt.TensorVariable | None:
    return variables_of(q).get(_names.LEVELS)


def log_volume_of(q: pt.TensorVariable) -> pt.TensorVariable | None:
    """Give the ring's variable for the logarithm of its volume, or None at constant volume."""
    return variables_of(q).get(_names.LOG_VOLUME)


def added_terms(model: pm.Model, q: pt.TensorVariable) -> dict[str, Term]:
    """List the terms that `add_term` has put on the ring `q`, by the names of their potentials."""
    notes = {x.name: note_on(x, Added) for x in model.root.potentials}
    return {name: note.term for name, note in notes.items() if note and note.ring == q.name}


def terms_of(model: pm.Model, q: pt.TensorVariable) -> tuple[Term, ...]:
    return (*ring_of(q).terms, *added_terms(model, q).values())


def centroid_terms(model: pm.Model, q: pt.TensorVariable) -> list[CentroidTerm]:
    return [term for term in added_terms(model, q).values() if isinstance(term, CentroidTerm)]


def bias_of(q: pt.TensorVariable) -> Bias | None:
    """Give all terms that act on the ring's centroid alone, or None if there is none."""
    terms = centroid_terms(pm.modelcontext(None), q)
    return Bias(terms, action_of(q).path) if terms else None


def other_densities(model: pm.Model, q: pt.TensorVariable, part: pt.TensorVariable) -> list[str]:
    """The names of those that depend on `part` of the ring `q`, and were not made with it."""
    own = (part.name, q.name + _names.POTENTIAL_TERM, q.name + _names.EXCHANGE_TERM)
    densities = [*model.potentials, *model.basic_RVs]
    return [x.name for x in densities if x.name not in own and part in ancestors([x])]


def foreign_densities(model: pm.Model, q: pt.TensorVariable) -> list[str]:
    """Name the other densities that may act on single beads, in ways that nothing here knows."""
    added = added_terms(model, q)
    others = other_densities(model, q, q)
    return [name for name in others if not isinstance(added.get(name), CentroidTerm)]


@dataclass(frozen=True)
class Demands:
    """An estimator makes these demands of its ring, and of any term that is added to it later."""

    ring: str
    traits: tuple[str, ...] = ()


def demanding(name: str, q: pt.TensorVariable, *traits: str) -> Demands:
    """The note for the estimator `name`, if the model meets its demands as it now stands."""
    demands = Demands(q.name, traits)
    _require_met(pm.modelcontext(None), q, name, demands)
    return demands


def require_sound(model: pm.Model, q: pt.TensorVariable) -> None:
    """Refuse a likelihood on the ring `q`, and terms that were added after its estimators."""
    require_no_likelihood(model, q)
    for variable in model.deterministics:
        if (demands := note_on(variable, Demands)) and demands.ring == q.name:
            _require_met(model, q, variable.name, demands)


def _require_met(model: pm.Model, q: pt.TensorVariable, name: str, demands: Demands) -> None:
    require_compatible(q.name, terms_of(model, q), demands.traits)
    if terms := foreign_densities(model.root, q):
        raise ValueError(
            f"The estimator {name!r} sees only the potential of the ring {q.name!r}, but the terms "
            f"{terms} also act on it, so it would be wrong. Move them into `potential`, or use "
            'KineticEnergy(..., estimator="primitive") alone.'
        )
