"""A harmonic restraint on a coordinate of the centroid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _checks
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.methods.restraints.coordinate import Coordinate
from pimc_sampler.ring.centroid import CentroidTerm
from pimc_sampler.ring.registration import add_term
from pimc_sampler.ring.variables import ring_of


@dataclass(eq=False)
class _Harmonic(CentroidTerm):
    coordinate: Coordinate
    at: Any
    stiffness: Any

    def energy(self, centroid: pt.TensorVariable) -> Any:
        return self.stiffness * self.coordinate.gap(self.coordinate.of(centroid), self.at) ** 2 / 2


def Restraint(
    name: str,
    q: pt.TensorVariable,
    f: BeadFunction,
    *,
    at: Any,
    stiffness: Any,
    period: float | None = None,
) -> pt.TensorVariable:
    """Add the energy stiffness × (f − at)²/2, with `f` taken at the centroid of the ring `q`.

    This is the window of umbrella sampling. Energy estimators leave its energy out.

    Parameters
    ----------
    name, q
        The restraint's name, and its ring.
    f
        Maps one bead to a number, as for `Observable`.
    at, stiffness
        Numbers, or `pm.Data` so that a new window needs no new compilation.
    period
        If `f` repeats, f − at goes by the shorter way round. That of an angle from `pt.arctan2`,
        or of a position with a `period`, is found without this.

    Returns
    -------
    A `pm.Potential`.
    """
    coordinate = Coordinate(f, ring_of(q), period)
    if not isinstance(stiffness, pt.TensorVariable) and stiffness != 0:
        _checks.positive("stiffness", stiffness)
    term = _Harmonic(coordinate, _scalar("at", at), _scalar("stiffness", stiffness))
    return add_term(name, q, term)


def _scalar(name: str, value: Any) -> Any:
    is_graph = isinstance(value, pt.TensorVariable)
    number = value if is_graph else _checks.real_array(name, value)
    if number.ndim or not (is_graph or np.isfinite(number)):
        raise ValueError(
            f"{name}={_checks.show(value)} is not one finite number. Give a restraint for each."
        )
    return number
