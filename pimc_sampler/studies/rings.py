"""A study is given a ring. This finds its model, and makes copies of it with other masses."""

from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from pimc_sampler import _checks, _names
from pimc_sampler.graphs.bead_functions import BeadFunction, in_current_model
from pimc_sampler.model.openmm_system import plain_value
from pimc_sampler.ring.centroid import CentroidTerm
from pimc_sampler.ring.registration import add_term, register
from pimc_sampler.ring.variables import added_terms, foreign_densities, home_of, is_part_of, ring_of
from pimc_sampler.units import check_mass_unit


def model_of(q: pt.TensorVariable, model: pm.Model | None) -> pm.Model | None:
    """Pick the model given, or the current one, or else the one that holds `q`, if that lives."""
    ring = ring_of(q)
    for candidate in (model, pm.Model.get_context(error_if_none=False), home_of(ring)):
        if candidate is not None and q in candidate.root.free_RVs:
            return candidate
    if model is None and getattr(q.tag, "model", None) is home_of(ring) is None:
        return None
    raise ValueError(
        f"q={q.name!r} is from a transformed model, as pm.do makes, whose data and terms cannot be "
        "seen from it. Pass that model as model=."
    )


@dataclass(eq=False)
class _BoundTerm(CentroidTerm):
    function: BeadFunction

    def energy(self, centroid: pt.TensorVariable) -> Any:
        return self.function(centroid)


class IsolatedRing:
    """A ring with the data and the restraints of its model, if nothing else bears on it."""

    def __init__(self, q: pt.TensorVariable, model: pm.Model | None) -> None:
        ring = self.ring = ring_of(q)
        self._terms: dict[str, CentroidTerm] = {}
        self.model = model = model_of(q, model)
        if model is None:
            return
        named = model.root.named_vars
        q = named[q.name]
        added = added_terms(model, q)
        own = ancestors([named[x] for x in (q.name + _names.POTENTIAL_TERM, *added)])
        others = [x.name for x in own if x in model.free_RVs and not is_part_of(x, ring)]
        if others := others + foreign_densities(model.root, q):
            raise ValueError(
                f"q={q.name!r} is tied to {others}, so it has no partition function of its own. "
                "Fix those variables, and move those terms into `potential`."
            )
        self.ring = replace(ring, action=replace(ring.action, forces=ring.forces.bound_to(model)))
        for number, term in enumerate(added.values()):
            assert isinstance(term, CentroidTerm)
            self._terms[f"restraint {number}"] = _BoundTerm(self.bound(term.energy))

    @property
    def has_terms(self) -> bool:
        return bool(self._terms)

    def bound(self, f: BeadFunction) -> BeadFunction:
        """Bind a function to the data of this ring's model, whichever model it is then used in."""
        if (model := self.model) is None or not callable(f):
            return f

        @wraps(f)
        def with_own_data(point: pt.TensorVariable) -> Any:
            with model:
                return in_current_model(pt.as_tensor(f(point)))

        return with_own_data

    def masses(self, mass: ArrayLike) -> np.ndarray:
        """A user's, as one for each of the ring's coordinates. They may be infinite."""
        ring = self.ring
        given = _checks.real_array("mass", plain_value("mass", mass, "dalton"))
        given = ring.forces.among_particles(given)
        path = ring.path
        shape = path.point_shape
        if path.frame is not None and given.shape[:1] == shape[:1]:
            # OpenMM marks a fixed atom by a mass of zero.
            free = given[path.frame.free]
            given = given.copy()
            given[given == 0] = np.inf
            given[path.frame.free] = free
        finite = _checks.per_coordinate("mass", np.where(given == np.inf, 1.0, given), shape)
        limit = _checks.per_coordinate("mass", np.where(given == np.inf, 2.0, 1.0), shape)
        if ring.units is not None:
            check_mass_unit(given[given < np.inf], ring.units.name)
        masses = np.where(limit > 1, np.inf, finite)
        return masses if path.frame is None else masses[path.frame.free]

    def register(self, mass: np.ndarray, name: str = "q") -> pt.TensorVariable:
        """Put it in the current model, with those masses."""
        ring = self.ring
        springs = replace(ring.springs, mass=np.asarray(mass))
        action = replace(ring.action, path=replace(ring.path, springs=springs))
        q = register(name, replace(ring, action=action))
        for label, term in self._terms.items():
            add_term(label, q, term)
        return q
