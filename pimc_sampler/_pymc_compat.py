"""Where PyMC 5 with PyTensor 2 differs from PyMC 6 with PyTensor 3, and their nutpies."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import get_default_mode
from pytensor.graph import replace
from pytensor.graph.op import Op

from pimc_sampler._jit import internals

# PyTensor 3 compiles with numba by default, and fails if that is switched off.
if internals.IS_OFF and type(get_default_mode().linker).__name__ == "NumbaLinker":
    pytensor.config.linker = "py"


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def vectorises(kind: type[Op]) -> Callable[[Any], Any]:
    """Give `vectorize_graph` a rule for that Op, for which PyTensor has no public name."""
    # Its rules are in the one function of their module that dispatches by type.
    tables = (x for x in vars(replace).values() if hasattr(x, "dispatch"))
    return next((table.register(kind) for table in tables), lambda rule: rule)


class ChainAware:
    """Gives a step one hook for the start of a chain, which the two versions name differently."""

    def begin_chain(self, rng: np.random.Generator, n_draws: int | None = None) -> None:
        """`n_draws` is the number that will follow warm-up, if that is known."""
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.begin_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.begin_chain(rng, draws)


def begin_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Start a chain of any step method, as `pm.sample` does."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def joined_arrays(join: Any) -> list[Any]:
    """The arrays of a Join node, to which PyTensor 2 passes the axis as an input too."""
    return [x for x in join.inputs if x.ndim]


def nutpie_low_rank(nutpie: Any) -> dict[str, Any]:
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def nutpie_is_finished(sampler: Any) -> bool:
    try:
        return sampler.is_finished
    except TimeoutError:  # how some versions say no
        return False
