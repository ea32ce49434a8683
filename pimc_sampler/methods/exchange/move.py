"""How the exact chain holds identical particles.

A link from one particle's path to another's is as stiff as any spring, and no fixed preconditioner
knows of it. So the chain keeps one permutation, and a closed ring for each particle, which a ramp
opens to end at its successor. The ramps' action does not grow with N. A draw is those paths,
renumbered so that they follow the model's density, in which the permutations are summed out.
"""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding
from pimc_sampler.methods.exchange.kernels import in_cycles
from pimc_sampler.methods.exchange.permutations import Permutations
from pimc_sampler.ring.variables import other_densities, ring_of, variable_beside
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.moves import ChainMove, attempt_or_undo, statistic_of
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.target import ModelTarget, logp_without

if TYPE_CHECKING:
    from pimc_sampler.methods.exchange.paths import Bosons

_FEWEST_ATTEMPTS = 2
_MOST_ATTEMPTS = 16
_PARTICLES_AN_ATTEMPT = 4


class ClosedRings(ModelTarget):
    """The model's density for a permutation and closed rings."""

    def _rest_logp(self, model: pm.Model, value: Any) -> tuple[Any, Any, list[Any]]:
        q = model.values_to_rvs[value]
        path = cast("Bosons", ring_of(q).path)
        # For each path, the one at whose start it ends.
        self.successors = np.arange(self.springs.bead_shape[0])
        closed = value.type()
        successors = pt.tensor(dtype="int64", shape=self.successors.shape)
        logp = logp_without(model, q, variable_beside(model, q, _names.EXCHANGE_TERM))
        logp = graph_replace(logp, {value: path.joined(closed, successors)}, strict=False)
        return closed, logp - path.joining_action(closed, successors), [successors]

    def _link(self) -> None:
        super()._link()
        self.share(self.successors)


class Exchange(ChainMove):
    name = "exchange"
    _SAVED = ("successors", "order")

    def __init__(self, setup: Setup) -> None:
        q = setup.q
        ring = ring_of(q)
        ring.require_compatible(q.name, *["replicas"] * (setup.options["replicas"] > 1))
        if terms := other_densities(setup.model, q, q):
            raise ValueError(
                f"The terms {terms} act on the identical particles of {q.name!r}, and may tell "
                "them apart. Move them into `potential`."
            )
        self._ring_name = q.name
        self._path = cast("Bosons", ring.path)
        self._target = cast(ClosedRings, setup.target)
        self._move = Permutations(ring)
        self.blanks = {statistic_of(self._move): np.float64(np.nan)}
        self.reset()

    @property
    def successors(self) -> np.ndarray:
        return self._target.successors

    @successors.setter
    def successors(self, values: np.ndarray) -> None:
        self._target.successors[:] = values  # in place, since compiled code reads it

    def parts(self) -> dict[str, Permutations]:
        return {"move": self._move}

    def reset(self) -> None:
        self.successors = self.order = np.arange(len(self.successors))
        self._move.begin(self._move.ring.first_bead, True)

    def make(self, chain: Chain, rng: np.random.Generator, tuning: bool) -> dict[str, Any]:
        statistic = statistic_of(self._move)
        successors = self.successors
        chain.refresh()
        self._move.links = self._path.ramp_actions(chain.beads[0])

        def logp_with(new: np.ndarray) -> float:
            successors[:] = new
            return chain.logp_afresh()

        count = np.clip(len(successors) // _PARTICLES_AN_ATTEMPT, _FEWEST_ATTEMPTS, _MOST_ATTEMPTS)
        rates = []
        for _ in range(count):
            old = successors.copy()
            successors[:], stats = attempt_or_undo(self._move, old, logp_with, chain, rng, tuning)
            rates.append(stats[statistic])
        self.order = in_cycles(successors, rng.permutation(len(successors)))
        return {statistic: float(np.mean(rates))}

    def model_beads(self, beads: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._path.joined(beads, self.successors)[:, self.order])

    def require_free_beads(self) -> None:
        raise ValueError(
            f"Something else moved {self._ring_name!r}, whose permutation PMMLangevin keeps. Give "
            "identical particles to this step alone."
        )


class UnexchangedParticles(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        if "exchange_rate" in trace.stats:
            return []
        return [
            Finding(
                f"The particles of {ring.name!r} are identical, and this sampler exchanges them "
                "ever more rarely as n_beads grows, which R-hat may not show. Use PMMLangevin()."
            )
            for ring in trace.rings
            if ring.path.parity and ring.springs.n_beads > thresholds.EXCHANGE_BEADS
        ]
