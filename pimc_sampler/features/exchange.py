"""How the exact chain holds identical particles.

A link from one particle's path to another's is as stiff as any spring, and no fixed preconditioner
knows of it. So the chain keeps one permutation, and a closed ring for each particle, which a ramp
opens to end at its successor. The ramps' action does not grow with N. A draw is those paths,
renumbered so that they follow the model's density, in which the permutations are summed out.
"""

from typing import Any, cast

import numpy as np

from pimc_sampler.compiled.target import ModelTarget
from pimc_sampler.dynamics.chain import Chain
from pimc_sampler.kernels.permutations import in_cycles
from pimc_sampler.model.description import Ring
from pimc_sampler.moves.metropolis import attempt_or_undo, statistic_of
from pimc_sampler.moves.permutations import Permutations
from pimc_sampler.paths import Bosons

_FEWEST_ATTEMPTS, _MOST_ATTEMPTS, _PARTICLES_AN_ATTEMPT = 2, 16, 4


class Exchanger:
    def __init__(self, ring: Ring, target: ModelTarget) -> None:
        self._path, self._target, self._move = cast(Bosons, ring.path), target, Permutations(ring)
        self._order = np.arange(len(target.successors))
        self.statistic = statistic_of(self._move)

    def begin(self) -> None:
        self._target.successors[:] = self._order = np.arange(len(self._order))
        self._move.begin(self._move.ring.first_bead, True)

    def permute(self, chain: Chain, rng: np.random.Generator, tuning: bool) -> tuple[float, int]:
        """Returns the acceptance rate, and the number of gradients."""
        successors, gradients, probes = self._target.successors, chain.refresh(), chain.n_probes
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
            rates.append(stats[self.statistic])
        self._order = in_cycles(successors, rng.permutation(len(successors)))
        return float(np.mean(rates)), gradients + chain.n_probes - probes

    def beads_of(self, chain: Chain) -> np.ndarray:
        paths = self._path.joined(chain.beads, self._target.successors)
        return np.ascontiguousarray(paths[:, self._order])

    def save(self) -> dict[str, Any]:
        state = {"successors": self._target.successors.copy(), "order": self._order.copy()}
        return state | self._move.save()

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self._target.successors[:], self._order = saved["successors"], saved["order"].copy()
        self._move.restore(saved)
