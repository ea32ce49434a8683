"""PyMC draws a model's graph by evaluating each variable's shape, and a ring cannot be drawn from.

This rewrite belongs to the bare mode that is used for that, and touches only graphs of shapes.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor.shape import Shape

from pimc_sampler.ring.variables import RingRV, is_drawn_by


class _ShapesWithoutDraws(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        parts = [x for x in fgraph.variables if is_drawn_by(x, RingRV)]
        if not (parts and all(is_drawn_by(output, Shape) for output in fgraph.outputs)):
            return
        for output in list(fgraph.outputs):
            if None not in (shape := output.owner.inputs[0].type.shape):
                fgraph.replace(output, pt.constant(np.array(shape, dtype=np.int64)))
        for part in parts:
            if part in fgraph.variables and part is part.owner.default_output():
                fgraph.replace(part, pt.constant(np.zeros(part.type.shape, part.dtype)))


optdb.register("ring_shapes", _ShapesWithoutDraws(), "minimum_compile", position=0)
