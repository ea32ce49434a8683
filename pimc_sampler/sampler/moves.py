"""Moves: whatever changes a chain, other than its trajectories, and keeps its distribution.

Most are a `Move`, which is a proposal with its log ratio, and which a Metropolis test judges.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pimc_sampler._saved import Saved, State
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.chain import Chain, Outcome
from pimc_sampler.sampler.compiled_moves import CompiledMove
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.warmup import Warmup

LogDensity = Callable[[np.ndarray], Any]


class Proposal(NamedTuple):
    value: np.ndarray
    # log [π(new) T(new → old) |Jacobian|] - log [π(old) T(old → new)]
    log_ratio: float
    # For a series of small moves that have each been judged: the share that was accepted.
    rate: float | None = None


class Move(Saved):
    # Its acceptance is recorded as the statistic `<name>_rate`.
    name: ClassVar[str]

    def __init__(self, ring: Ring) -> None:
        self.ring = ring

    @classmethod
    def suits(cls, ring: Ring) -> bool:
        return True

    def begin(self, start: np.ndarray, tuning: bool) -> None:
        """A chain starts from the bead `start`, with or without a warm-up."""

    def is_due(self, rng: np.random.Generator, tuning: bool) -> bool:
        """Whether to make an attempt now. That must not depend on the beads."""
        return True

    def learn(self, probability: float, accepted: bool) -> None:
        """The fate of the last proposal, in warm-up."""

    def graph(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        """For a move on a variable other than the beads: what its `density` is to return."""
        raise NotImplementedError

    def propose(self, value: np.ndarray, density: LogDensity, rng: np.random.Generator) -> Proposal:
        """Leave `value` as it is. For beads, `density` gives the model's log density."""
        raise NotImplementedError


# `PMMLangevin` offers each of these that suits its ring, before every draw.
BEAD_MOVES: list[type[Move]] = []


def statistic_of(move: Move) -> str:
    return f"{move.name}_rate"


def attempt(
    move: Move,
    value: np.ndarray,
    density: LogDensity,
    rng: np.random.Generator,
    tuning: bool = False,
) -> tuple[np.ndarray, dict[str, float]]:
    """The value after one attempt, and its statistics. A ratio that is NaN rejects."""
    proposed, log_ratio, rate = move.propose(value, density, rng)
    probability = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    accepted = probability == 1.0 or rng.random() < probability
    if tuning:
        move.learn(probability, accepted)
    stats = {statistic_of(move): probability if rate is None else rate}
    return proposed if accepted else value, stats


def attempt_or_undo(
    move: Move,
    value: np.ndarray,
    go_to: LogDensity,
    chain: Chain,
    rng: np.random.Generator,
    tuning: bool,
) -> tuple[np.ndarray, dict[str, float]]:
    """`attempt`, where `go_to` finds the density by changing `chain`. A rejection puts it back."""
    logp, _ = chain.logp_and_energy()
    saved = chain.save()
    new, stats = attempt(move, value, lambda x: logp if x is value else go_to(x), rng, tuning)
    if new is value:
        chain.restore(saved)
    return new, stats


class ChainMove(Saved):
    """A move as a transition sees it. It is made before each draw's trajectories."""

    # The prefix of its saved state.
    name: str
    # Each of its statistics, as it is in a draw with nothing to report.
    blanks: dict[str, Any]
    # Whether the compiled loop makes it, in place of `make`. A chain can have one such.
    is_compiled: ClassVar[bool] = False
    # Whether draws may be made in blocks: always if it is compiled, or else while it `is_resting`.
    suits_blocks: ClassVar[bool] = False
    # The compiled functions that it needs. The step compiles them before any worker forks.
    kernels: tuple[Any, ...] = ()

    @property
    def is_resting(self) -> bool:
        """Whether it leaves this chain alone."""
        return False

    @property
    def hides_motion(self) -> bool:
        """Whether it carries the ring so far that warm-up cannot see how far the dynamics does."""
        return False

    def begin(self, chain: Chain, warmup: Warmup, origin: Start) -> None:
        """Prepare for the chain's first draw."""

    def end_warmup(self) -> None:
        """Prepare for the first draw after warm-up, also when the chain is restored."""

    def follow_target(self) -> None:
        """The model's other variables or data have changed."""

    def make(self, chain: Chain, rng: np.random.Generator, tuning: bool) -> dict[str, Any]:
        """Make the move, and return its statistics."""
        raise NotImplementedError

    def for_the_loop(self, tuning: bool) -> CompiledMove:
        raise NotImplementedError

    def review(self) -> None:
        """Take stock after the draws in which the move was made."""

    def model_beads(self, beads: np.ndarray) -> np.ndarray:
        """The model's beads for the chain's, if this move makes them differ."""
        return beads

    def require_free_beads(self) -> None:
        """Raise if nothing but the transition may move the model's beads."""


class SurrogateDraws(Saved):
    """The hook by which a surrogate makes whole draws. This base class never makes any."""

    name = "no_surrogate"
    # Each of its statistics, as it is in a draw with nothing to report.
    blanks: dict[str, Any]

    @property
    def is_active(self) -> bool:
        return False

    def open_ring(self, chain: Chain, warmup: Warmup, origin: Start) -> bool:
        """Open the ring and tune its dynamics on the surrogate, and return whether that worked."""
        return False

    def rests(self) -> bool:
        """Tell whether this draw of warm-up may stand still, while the surrogate is active."""
        raise NotImplementedError

    def draw(
        self, chain: Chain, warmup: Warmup, rng: np.random.Generator, tuning: bool
    ) -> tuple[Outcome | None, dict[str, Any]]:
        """Give the draw's outcome, or None if trajectories are to make it, and its statistics."""
        return None, {}


class BeadMove(ChainMove):
    """Makes a `Move` on the beads. Its state is saved under `group` and the move's own name."""

    def __init__(self, move: Move, group: str = "moves") -> None:
        self._move = move
        self.name = f"{group}/{move.name}"
        self.blanks = {statistic_of(move): np.float64(np.nan)}

    def save(self) -> State:
        return self._move.save()

    def restore(self, saved: State) -> None:
        self._move.restore(saved)

    def begin(self, chain: Chain, warmup: Warmup, origin: Start) -> None:
        self._move.begin(origin.bead, origin.tuning)

    def make(self, chain: Chain, rng: np.random.Generator, tuning: bool) -> dict[str, Any]:
        if not self._move.is_due(rng, tuning):
            return {}
        beads = chain.beads.copy()
        new, stats = attempt_or_undo(self._move, beads, chain.logp_at, chain, rng, tuning)
        if new is not beads and not np.array_equal(new, chain.beads):
            chain.logp_at(new)
        return stats
