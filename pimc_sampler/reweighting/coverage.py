"""Whether stored rings cover a new potential, which is known only when a graph is run."""

import math
import warnings
from contextlib import suppress
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify

from pimc_sampler._checks import AccuracyWarning, warn_of
from pimc_sampler._pymc_compat import DifferentiableOp
from pimc_sampler.graphs.kernel_op import in_python
from pimc_sampler.thresholds import HEAVIEST_TAIL

# Chains may start beyond the stored rings, and each takes a few draws of warm-up to arrive. A
# posterior is therefore warned about once so many of its draws are beyond them, and such a share.
_STRAY_DRAWS = 30
_STRAY_SHARE = 0.01
_TEXT = (
    "reweighted_average has left the range that the stored rings cover: a few of them carry the "
    "weight, so the average may be far off. Sample the ring again with parameters nearer to these. "
    'If a chain only started out there, give pm.sample init="adapt_diag", which adds no jitter.'
)


def tail_index(log_weights: pt.TensorVariable, count: int) -> pt.TensorVariable:
    """Hill's estimate, from as many of the `count` weights as Vehtari et al. take for the tail."""
    size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    largest = pt.sort(disconnected_grad(log_weights))[-size - 1 :]
    return pt.mean(largest[1:]) - largest[0]


class CoverageWatch(DifferentiableOp):
    """value, tail index -> value. It warns as it runs."""

    view_map = {0: [0]}

    def __init__(self, sees_draws: bool) -> None:
        self._sees_draws = sees_draws
        self._n_seen = 0
        self._n_beyond = 0
        with suppress(ImportError):
            _register_with_jax()

    def see(self, tail: Any) -> None:
        self._n_seen += 1
        self._n_beyond += not tail <= HEAVIEST_TAIL
        many = max(_STRAY_DRAWS, _STRAY_SHARE * self._n_seen) if self._sees_draws else 1
        if self._n_beyond >= many:
            self._n_seen = self._n_beyond = 0
            if self._sees_draws:  # Python then shows it once, and not for each few draws
                warnings.warn(_TEXT, AccuracyWarning, stacklevel=1)
            else:
                warn_of([_TEXT])

    def make_node(self, value: Any, tail: Any) -> Apply:
        return Apply(self, [value, tail], [value.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        self.see(inputs[1])
        outputs[0][0] = inputs[0]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [cotangents[0], pt.zeros_like(inputs[1])]


numba_funcify.register(CoverageWatch)(in_python)


def _register_with_jax() -> None:
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(CoverageWatch)
    def in_jax(op: CoverageWatch, **kwargs: Any) -> Any:
        def watch(value: Any, tail: Any) -> Any:
            jax.debug.callback(op.see, tail)
            return value

        return watch
