"""How the exact chain holds identical particles.

A link from one particle's path to another's is as stiff as any spring, and no fixed preconditioner
knows of it. So the chain keeps one permutation, and a closed ring for each particle, which a ramp
opens to end at its successor. The ramps' action does not grow with N. A draw is those paths,
renumbered so that they follow the model's density, in which the permutations are summed out.
"""

from typing import cast

import numpy as np

from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.base import Feature, Finding, Setup
from pimc_sampler.diagnostics.block import Draw
from pimc_sampler.methods.exchange.kernels import in_cycles
from pimc_sampler.methods.exchange.paths import Bosons
from pimc_sampler.methods.exchange.permutations import Permutations
from pimc_sampler.ring.refusals import require_compatible
from pimc_sampler.ring.variables import foreign_terms, ring_of
from pimc_sampler.sampler.moves import attempt_or_undo, statistic_of

_FEWEST_ATTEMPTS = 2
_MOST_ATTEMPTS = 16
_PARTICLES_AN_ATTEMPT = 4
_FEW_BEADS = 4


class Exchange(Feature):
    name = "exchange"
    _SAVED = ("successors", "order")

    def __init__(self, setup: Setup) -> None:
        q = setup.q
        ring = ring_of(setup.q)
        require_compatible(q.name, *ring.traits, *["replicas"] * (setup.options["replicas"] > 1))
        if terms := foreign_terms(setup.model, q, q):
            raise ValueError(
                f"The terms {terms} act on the identical particles of {q.name!r}, and may tell "
                "them apart. Move them into `potential`."
            )
        self._path = cast(Bosons, ring.path)
        self._target = setup.target
        self._move = Permutations(ring)
        self.blanks = {statistic_of(self._move): np.float64(np.nan)}
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return bool(setup.ring and setup.ring.path.parity)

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

    def before(self, draw: Draw) -> None:
        chain = draw.chain
        rng = draw.rng
        tuning = draw.tuning
        statistic = statistic_of(self._move)
        successors = self.successors
        gradients = chain.refresh()
        probes = chain.n_probes
        self._move.links = self._path.ramp_actions(chain.beads[0])

        def logp_with(new: np.ndarray) -> float:
            successors[:] = new
            chain.follow_target()
            return chain.probe()

        count = np.clip(len(successors) // _PARTICLES_AN_ATTEMPT, _FEWEST_ATTEMPTS, _MOST_ATTEMPTS)
        rates = []
        for _ in range(count):
            successors[:], stats = attempt_or_undo(
                self._move, successors.copy(), logp_with, chain, rng, tuning
            )
            rates.append(stats[statistic])
        self.order = in_cycles(successors, rng.permutation(len(successors)))
        draw.stats[statistic] = float(np.mean(rates))
        draw.gradients += gradients + chain.n_probes - probes

    def model_beads(self, beads: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._path.joined(beads, self.successors)[:, self.order])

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
            if ring.path.parity and ring.springs.n_beads > _FEW_BEADS
        ]
