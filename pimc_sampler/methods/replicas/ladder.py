"""Replica exchange: copies of the ring in weaker potentials, which cross barriers and trade places.

Only the potential is scaled, so the swap rate does not fall with N. Even and odd pairs take turns
(Syed et al., arXiv:1905.02939), so that a ring travels the ladder without turning back.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler._saved import State, owned_by
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Table
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.moves import ChainMove
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.warmup import Warmup

# The rungs are as far apart as this swap rate allows, but end here: a bond must not break.
_SWAP_RATE = 0.35
_WEAKEST = 0.04
_FIRST_GAP = 0.05
# Where the ring on a rung is bound for.
_NOWHERE, _UP, _DOWN = range(3)
REPLICAS = _names.AUXILIARY + "replicas"


class ReplicaExchange(ChainMove):
    """Parallel tempering. It holds all replicas but the first, which is the step's own chain."""

    name = "replicas"
    _SAVED = ("gaps", "swap_rates", "headings", "n_sweeps", "round_trips")

    def __init__(self, setup: Setup) -> None:
        count = setup.options["replicas"]
        if partners := setup.target.partners:
            raise ValueError(
                f"replicas={count} is not exact for {setup.q.name!r}, whose potential depends on "
                f"the variables {partners}. Fix those, or use replicas=1."
            )
        self._warmups = [setup.new_warmup() for _ in range(count - 1)]
        for warmup in self._warmups:
            warmup.sees_motion = False
        self._statistic = setup.q.name + REPLICAS
        self.blanks = {self._statistic: np.full(2 * count - 1, np.nan)}
        self._chains = [Chain(setup.springs, x.scheme(), setup.target) for x in self._warmups]
        self.reset()

    def reset(self) -> None:
        count = len(self._warmups)
        # The logarithm of each rung's strength over the next one's.
        self.gaps = np.full(count, min(_FIRST_GAP, -math.log(_WEAKEST) / count))
        self.swap_rates = np.zeros(count)
        self.headings = np.full(count + 1, _NOWHERE)
        self.n_sweeps = self.round_trips = 0

    def begin(self, first: Chain, warmup: Warmup, origin: Start) -> None:
        """Start as copies of the first, whose warm-up has only just begun."""
        if not origin.tuning:  # a ladder that suits oscillators
            eigenvalues = first.springs.eigenvalues
            alpha = warmup.geometry.alpha
            gap = 1.3 / np.sqrt(np.sum((alpha / (eigenvalues + alpha)) ** 2) / 2)
            self.gaps[:] = min(gap, -math.log(_WEAKEST) / len(self.gaps))
        for chain, own, strength in zip(self._chains, self._warmups, self.strengths, strict=True):
            own.restore(warmup.save())
            own.geometry.alpha = own.geometry.alpha * strength
            chain.use(own.scheme())
            chain.seed(origin.rng)
            chain.move_to(first.beads)
            chain.weaken(strength)

    @property
    def hides_motion(self) -> bool:
        return True

    @property
    def strengths(self) -> np.ndarray:
        return np.exp(-self.gaps.cumsum())

    def end_warmup(self) -> None:
        self._plans = [own.final_plan() for own in self._warmups]

    def follow_target(self) -> None:
        for chain in self._chains:
            chain.follow_target()

    def make(self, first: Chain, rng: np.random.Generator, tuning: bool) -> dict[str, Any]:
        """Move each replica, and offer every other pair a swap. The first is charged for all."""
        first.refresh()
        for rung, (chain, warmup) in enumerate(zip(self._chains, self._warmups, strict=True)):
            draws = warmup.draws(chain) if tuning else chain.draws(self._plans[rung])
            first.n_gradients += draws.log["gradients"].item() + chain.n_gradients
            chain.n_gradients = 0
        chains = [first, *self._chains]
        parity = self.n_sweeps % 2
        for rung, (low, high) in enumerate(zip(chains, chains[1:], strict=False)):
            strong = low.density.strength
            weak = high.density.strength
            difference = low.rest_logp / strong - high.rest_logp / weak
            log_ratio = swap_log_ratio(strong, weak, difference)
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
        row = [self.round_trips, *self.swap_rates, *self.strengths]
        return {self._statistic: np.array(row)}

    def _tune_ladder(self) -> None:
        self.gaps *= np.exp(min(0.05, 8.0 / self.n_sweeps) * (self.swap_rates - _SWAP_RATE))
        self.gaps *= min(1.0, -math.log(_WEAKEST) / self.gaps.sum())
        for chain, strength in zip(self._chains, self.strengths, strict=True):
            chain.weaken(strength)

    def parts(self) -> dict[str, Any]:
        return {
            f"replica {rung}/{name}": part
            for rung, pair in enumerate(zip(self._chains, self._warmups, strict=True))
            for name, part in zip(("chain", "warmup"), pair, strict=True)
        }

    def restore(self, saved: State) -> None:
        super().restore(saved)
        for rung, (chain, warmup) in enumerate(zip(self._chains, self._warmups, strict=True)):
            chain.use(warmup.scheme())
            chain.weaken(self.strengths[rung])
            chain.restore(owned_by(f"replica {rung}/chain", saved))  # which `weaken` rescaled


class RoundTrips(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        return [
            Finding(
                f"The replicas of {ladder.ring!r} made no round trips in "
                f"{np.sum(ladder.round_trips == 0)} of {len(ladder.round_trips)} chains, so other "
                "wells may not have reached the draws. Raise tune and draws."
            )
            for ladder in ladders_of(trace)
            if np.any(ladder.round_trips == 0)
        ]

    @classmethod
    def table(cls, trace: Trace) -> Table:
        rows = [
            [ladder.ring, chain, f"{trips:.0f}", *(", ".join(f"{x:.2f}" for x in y) for y in rest)]
            for ladder in ladders_of(trace)
            for chain, (trips, *rest) in enumerate(zip(*ladder[1:], strict=True))
        ]
        header = ("ring", "chain", "round trips", "swap rates", "factors on the potential")
        return Table("Replica exchange", header, rows)


class Ladder(NamedTuple):
    """A trace's record of a ring's replicas. Each array has a row for each chain."""

    ring: str
    round_trips: np.ndarray
    swap_rates: np.ndarray
    # The factors on the potential, for all replicas but the first.
    strengths: np.ndarray


def ladders_of(trace: Trace) -> list[Ladder]:
    found = []
    for name in trace.stems(REPLICAS):
        values = trace.stats[name + REPLICAS].values
        rates, strengths = np.split(values[..., 1:], 2, axis=-1)
        found.append(Ladder(name, values[:, -1, 0], rates.mean(axis=1), strengths[:, -1]))
    return found


def swap_log_ratio(strong: float, weak: float, difference: float) -> float:
    """`difference` is the first ring's log density less the second's, at full strength."""
    return (weak - strong) * difference
