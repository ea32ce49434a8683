"""Where PyMC 5 with PyTensor 2 differs from PyMC 6 with PyTensor 3."""

from typing import Any

import numpy as np
from pytensor.graph.op import Op


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class ChainAware:
    """Gives a step one hook for the start of a chain, which the two versions name differently."""

    def begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.begin_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.begin_chain(rng)


def begin_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Start a chain of any step method, as `pm.sample` does."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
