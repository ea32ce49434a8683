"""Replica exchange: copies of the ring in weaker potentials, which cross barriers and trade places.

Only the potential is scaled, so the swap rate does not fall with N. Even and odd pairs take turns
(Syed et al., arXiv:1905.02939), so that a ring travels the ladder without turning back.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pimc_sampler.dynamics.chain import Chain, Target
from pimc_sampler.dynamics.saved import Saved
from pimc_sampler.dynamics.warmup import Warmup
from pimc_sampler.springs import Springs

# The rungs are as far apart as this swap rate allows, but end here: a bond must not break.
_SWAP_RATE, _WEAKEST = 0.35, 0.04
_FIRST_GAP = 0.05
# Where the ring on a rung is bound for.
_NOWHERE, _UP, _DOWN = range(3)


class Replicas(Saved):
    """All but the first, which is the step's own chain."""

    _SAVED = ("gaps", "swap_rates", "headings", "n_sweeps", "round_trips")

    def __init__(
        self, count: int, springs: Springs, target: Target, new_warmup: Callable[[], Warmup]
    ) -> None:
        self._springs, self._target = springs, target
        self._warmups = [new_warmup() for _ in range(count - 1)]
        self._reset()
        self._link()

    def _reset(self) -> None:
        count = len(self._warmups)
        # The logarithm of each rung's strength over the next one's.
        self.gaps = np.full(count, min(_FIRST_GAP, -math.log(_WEAKEST) / count))
        self.swap_rates, self.headings = np.zeros(count), np.full(count + 1, _NOWHERE)
        self.n_sweeps = self.round_trips = 0

    def _link(self) -> None:
        self._chains = [Chain(self._springs, x.scheme(), self._target) for x in self._warmups]

    def begin(self, first: Chain, warmup: Warmup, rng: np.random.Generator, tuning: bool) -> None:
        """Start as copies of the first, whose warm-up has only just begun."""
        self._reset()
        if not tuning:  # a ladder that suits oscillators
            eigenvalues, alpha = self._springs.eigenvalues, warmup.geometry.alpha
            gap = 1.3 / np.sqrt(np.sum((alpha / (eigenvalues + alpha)) ** 2) / 2)
            self.gaps[:] = min(gap, -math.log(_WEAKEST) / len(self.gaps))
        for chain, own, strength in zip(self._chains, self._warmups, self.strengths, strict=True):
            own.restore(warmup.save())
            own.geometry.alpha = own.geometry.alpha * strength
            chain.use(own.scheme())
            chain.seed(rng)
            chain.move_to(first.beads)
            chain.weaken(strength)

    @property
    def strengths(self) -> np.ndarray:
        return np.exp(-np.cumsum(self.gaps))

    def follow_target(self) -> None:
        for chain in self._chains:
            chain.follow_target()

    def advance(self, first: Chain, rng: np.random.Generator, tuning: bool) -> int:
        """Move each replica, and offer every other pair a swap. Returns the number of gradients."""
        gradients = first.refresh()
        for chain, warmup in zip(self._chains, self._warmups, strict=True):
            outcome = warmup.draw(chain)[1] if tuning else chain.advance(*warmup.final_plan())
            gradients += outcome.gradients
        chains, parity = [first, *self._chains], self.n_sweeps % 2
        for rung, (low, high) in enumerate(zip(chains, chains[1:], strict=False)):
            difference = low.rest_logp / low.strength - high.rest_logp / high.strength
            log_ratio = swap_log_ratio(low.strength, high.strength, difference)
            self.swap_rates[rung] = math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0
        for rung in range(parity, len(self.gaps), 2):
            if rng.random() < self.swap_rates[rung]:
                chains[rung].trade_with(chains[rung + 1])
                self.headings[[rung, rung + 1]] = self.headings[[rung + 1, rung]]
        self.round_trips += bool(self.headings[0] == _DOWN and not tuning)
        self.headings[0] = _UP
        if self.headings[-1] == _UP:
            self.headings[-1] = _DOWN
        self.n_sweeps += 1
        if tuning:
            self._tune_ladder()
        return gradients

    def _tune_ladder(self) -> None:
        self.gaps *= np.exp(min(0.05, 8.0 / self.n_sweeps) * (self.swap_rates - _SWAP_RATE))
        self.gaps *= min(1.0, -math.log(_WEAKEST) / self.gaps.sum())
        for chain, strength in zip(self._chains, self.strengths, strict=True):
            chain.weaken(strength)

    def statistics(self) -> np.ndarray:
        """The round trips so far, each pair's swap rate, and each replica's strength."""
        return np.concatenate([[self.round_trips], self.swap_rates, self.strengths])

    def save(self) -> dict[str, np.ndarray]:
        saved = super().save()
        for rung, (chain, warmup) in enumerate(zip(self._chains, self._warmups, strict=True)):
            saved |= {
                f"replica {rung} {key}": x for key, x in (chain.save() | warmup.save()).items()
            }
        return saved

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        super().restore(saved)
        for rung, (chain, warmup) in enumerate(zip(self._chains, self._warmups, strict=True)):
            own = {
                key.removeprefix(f"replica {rung} "): x
                for key, x in saved.items()
                if key.startswith(f"replica {rung} ")
            }
            warmup.restore(own)
            chain.use(warmup.scheme())
            chain.weaken(self.strengths[rung])
            chain.restore(own)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_chains"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()


def swap_log_ratio(strong: float, weak: float, difference: float) -> float:
    """`difference` is the first ring's log density less the second's, at full strength."""
    return (weak - strong) * difference
