"""The PyMC variables behind a ring.

The description rides on the variable's Op, so it survives model transforms and pickling.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pimc_sampler import _names
from pimc_sampler._checks import show
from pimc_sampler.periodic import MOST_DISTORTION
from pimc_sampler.ring.actions import Action
from pimc_sampler.ring.description import Ring


class _RingPart(RandomVariable):
    signature = "->()"
    __props__ = (*RandomVariable.__props__, "ring")

    def __init__(self, ring: Ring, **props: Any) -> None:
        self.ring = ring
        super().__init__(**props)

    def variable(self, shape: tuple[int, ...]) -> pt.TensorVariable:
        return self.make_node(pytensor.shared(np.random.default_rng()), shape).default_output()

    @classmethod
    def rng_fn(cls, rng: Any, size: Any) -> Any:
        raise NotImplementedError(
            "A ring has no forward sampler, and so no prior predictive. Use pm.sample."
        )


class BeadsRV(_RingPart):
    """The beads. Its density is the springs'; the potential is a `pm.Potential` beside it."""

    name = "ring_polymer"
    dtype = "float64"
    _print_name = ("RingPolymer", "\\operatorname{RingPolymer}")


class LevelsRV(_RingPart):
    """Each bead's level, where levels are not summed out."""

    name = "ring_levels"
    dtype = "int64"
    _print_name = ("RingLevels", "\\operatorname{RingLevels}")


class VolumeRV(_RingPart):
    """The logarithm of the volume, at constant pressure.

    The beads are kept as if in the starting box, so each atom's centroid brings a factor V.
    """

    name = "ring_log_volume"
    dtype = "float64"
    _print_name = ("RingLogVolume", "\\operatorname{RingLogVolume}")


class ShapeRV(VolumeRV):
    """The shape of the cell, where the barostat changes that. See `PeriodicCell.at`."""

    name = "ring_cell_shape"
    _print_name = ("RingCellShape", "\\operatorname{RingCellShape}")


@_logprob.register(ShapeRV)
def _shape_logp(op: ShapeRV, values: Any, *inputs: Any, **kwargs: Any) -> pt.TensorVariable:
    assert op.ring.cell is not None
    numbers = pt.specify_shape(values[0], (op.ring.n_shape_numbers,))
    is_allowed = op.ring.cell.at(0.0, numbers).distortion < MOST_DISTORTION
    return pt.switch(is_allowed, pt.zeros_like(numbers), -np.inf)


@_support_point.register(ShapeRV)
def _shape_start(op: ShapeRV, rv: Any, *inputs: Any) -> pt.TensorVariable:
    return pt.zeros(op.ring.n_shape_numbers)


@_logprob.register(VolumeRV)
def _volume_logp(op: VolumeRV, values: Any, *inputs: Any, **kwargs: Any) -> pt.TensorVariable:
    return op.ring.volume_logp(pt.as_tensor(values[0]))


@_support_point.register(VolumeRV)
def _volume_start(op: VolumeRV, rv: Any, *inputs: Any) -> pt.TensorVariable:
    assert op.ring.cell is not None
    return pt.as_tensor(np.log(op.ring.cell.start_volume))


@_logprob.register(BeadsRV)
def _beads_logp(op: BeadsRV, values: Any, *inputs: Any, **kwargs: Any) -> pt.TensorVariable:
    return -op.ring.path.spring_action(pt.as_tensor(values[0]))


@_logprob.register(LevelsRV)
def _levels_logp(op: LevelsRV, values: Any, *inputs: Any, **kwargs: Any) -> pt.TensorVariable:
    return pt.switch((values[0] >= 0) & (values[0] < op.ring.action.n_levels), 0.0, -np.inf)


@_support_point.register(BeadsRV)
def _beads_start(op: BeadsRV, rv: Any, *inputs: Any) -> pt.TensorVariable:
    start = np.float64(0.0) if op.ring.initval is None else op.ring.initval
    return pt.full(op.ring.springs.shape, start)


@_support_point.register(LevelsRV)
def _levels_start(op: LevelsRV, rv: Any, *inputs: Any) -> pt.TensorVariable:
    return pt.zeros(op.ring.springs.n_beads, dtype="int64")


def is_drawn_by(variable: Any, op_type: Any) -> bool:
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), op_type)


def is_part_of(variable: Any, ring: Ring) -> bool:
    return is_drawn_by(variable, _RingPart) and variable.owner.op.ring is ring


def ring_of(q: Any) -> Ring:
    if not is_drawn_by(q, BeadsRV):
        raise TypeError(
            f"q={show(q)} is not a ring. Pass the variable that RingPolymer returned, "
            'or model["its name"].'
        )
    return q.owner.op.ring


def rings_in(model: pm.Model) -> list[Ring]:
    return [ring_of(q) for q in model.basic_RVs if is_drawn_by(q, BeadsRV)]


def variable_beside(model: pm.Model, q: pt.TensorVariable, suffix: str) -> pt.TensorVariable:
    """The variable that was made along with the ring `q`."""
    return model.root.named_vars[q.name + suffix]


def log_volume_of(q: pt.TensorVariable) -> pt.TensorVariable | None:
    """None at constant volume."""
    if ring_of(q).pressure is None:
        return None
    return variable_beside(pm.modelcontext(None), q, _names.LOG_VOLUME)


def action_of(q: pt.TensorVariable) -> Action:
    """The ring's action, in its cell as that now is."""
    ring = ring_of(q)
    shape = None
    if ring.n_shape_numbers:
        shape = variable_beside(pm.modelcontext(None), q, _names.CELL_SHAPE)
    return ring.action_at(log_volume_of(q), shape)


def levels_of(q: pt.TensorVariable) -> pt.TensorVariable | None:
    kept = ring_of(q).action.has_level_variable
    return variable_beside(pm.modelcontext(None), q, _names.LEVELS) if kept else None


def foreign_terms(model: pm.Model, q: pt.TensorVariable, part: pt.TensorVariable) -> list[str]:
    """The model's terms that depend on `part` of the ring `q`, other than the ring's own."""
    terms = [*model.potentials, *model.basic_RVs]
    own = (part.name, q.name + _names.POTENTIAL_TERM, q.name + _names.EXCHANGE_TERM)
    return [term.name for term in terms if term.name not in own and part in ancestors([term])]
