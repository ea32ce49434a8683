"""A transition takes a chain from one draw to the next. A step picks one when it is made.

| transition | when | its trajectories |
| `Unadjusted` | without a Metropolis test | `baoab` |
| `adjusted.Adjusted` | by default | `metropolis`, many draws at a time |
| `adjusted.WithShortTrajectories` | a calculator on up to 12 atoms | the same, and some are short |
| `adjusted.DrawByDraw` | more atoms | the same, with a look at the chain after each |
| `methods.multiple_time_steps` | more atoms, by default | multiple time steps and contraction |

With a calculator, `methods.surrogate_transitions` replaces them wherever it does better.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pimc_sampler._saved import Saved, State
from pimc_sampler.sampler import baoab, energies, start
from pimc_sampler.sampler.chain import Chain, Snapshot
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.moves import ChainMove
from pimc_sampler.sampler.schemes import Scheme
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.state import Draws, DrawSettings

# The statistic that counts calculations which did not converge.
FAILURES = "failed_calculations"


class Leg(NamedTuple):
    """The start of a draw's trajectories on a calculator, and the next calls that they made."""

    modes: np.ndarray
    force: np.ndarray
    rest_logp: float
    calls: list[Any]
    # The step's share of the usual one, and the angle by which it turns the slowest motion.
    share: float
    turn: float


@dataclass(slots=True)
class Sampled:
    """Draws, with what their transition can tell diagnostics about them."""

    draws: Draws
    # The gradients that a draw's trajectories are to take, if that is known in advance.
    planned_gradients: int | None = None
    leg: Leg | None = None
    # Fair samples from within a single draw. The last is at its end.
    motion: list[Snapshot] = field(default_factory=list)
    # Statistics that hold for all of them.
    stats: dict[str, Any] = field(default_factory=dict)
    # Whether a run on a surrogate has made the draw.
    is_nested: bool = False


class Transition(Saved):
    """The kernel that makes a chain's draws. Only a change of the model's point also moves it."""

    # Its entries of compiled code, which can be compiled while the model is.
    kernels: tuple[Any, ...] = ()
    # Whether it can make more than one draw in a call.
    makes_blocks = True
    # The settings that warm-up may change, to be recorded with each draw.
    settings: dict[str, float]

    def __init__(self, setup: Setup, scheme: Scheme, moves: Sequence[ChainMove] = ()) -> None:
        self.chain = Chain(setup.springs, scheme, setup.target)
        self.moves = moves
        self._calculator = setup.ring.forces if setup.has_calculator and setup.ring else None
        # Each of its statistics, as it is in a draw with nothing to report.
        self.blanks: dict[str, Any] = {FAILURES: np.int64(0)} if self._calculator else {}
        for move in moves:
            self.blanks |= move.blanks
        # Each call of a function in Python may be precious.
        self.makes_blocks &= setup.target.native
        self.makes_blocks &= all(move.suits_blocks for move in moves)

    def parts(self) -> dict[str, Saved]:
        return {"chain": self.chain} | {move.name: move for move in self.moves}

    def later_kernels(self) -> list[Any]:
        """The further entries that it turns out to need, once it has been made."""
        return [kernel for move in self.moves for kernel in move.kernels]

    def reset(self) -> None:
        for move in self.moves:
            move.reset()

    def begin(self, origin: start.Start) -> None:
        """The chain stands at its start, and is to get ready for its first draw."""
        raise NotImplementedError

    def end_warmup(self) -> Geometry:
        """Prepare for an exact chain's first draw after warm-up, also when it is restored."""
        raise NotImplementedError

    def follow_target(self) -> None:
        """The model's other variables or data have changed."""
        self.chain.follow_target()
        for move in self.moves:
            move.follow_target()

    def take_back(self, saved: State) -> None:
        """Go back to an earlier state, since the draws after it are not wanted."""
        self.restore(saved)

    def rests(self) -> bool:
        """Whether this draw of warm-up is to stay where it is. Call it once for each."""
        return False

    def longest_block(self, tuning: bool) -> float:
        return np.inf

    def draws(self, count: int, rng: np.random.Generator, tuning: bool) -> Sampled:
        """Make from one to `count` draws. The first is charged with all gradients from Python."""
        gradients = self.chain.n_gradients
        failures = self._calculator.failures()[0] if self._calculator else 0
        sampled = self._draws(count, rng, tuning)
        if self.chain.n_gradients > gradients:
            sampled.draws.log["gradients"][0] += self.chain.n_gradients - gradients
        if self._calculator:
            sampled.stats[FAILURES] = self._calculator.failures()[0] - failures
        return sampled

    def _draws(self, count: int, rng: np.random.Generator, tuning: bool) -> Sampled:
        raise NotImplementedError

    def model_beads(self) -> np.ndarray:
        """Give the model's beads at the chain's present position."""
        beads = self.chain.beads.copy()
        for move in self.moves:
            beads = move.model_beads(beads)
        return beads

    def move_to(self, beads: np.ndarray) -> None:
        """Something else has moved the model's beads."""
        for move in self.moves:
            move.require_free_beads()
        self.chain.move_to(beads)


class Unadjusted(Transition):
    """BAOAB with a fixed plan, and no test."""

    kernels = (baoab.make_draws, energies.evaluate)

    def __init__(self, setup: Setup, scheme: Scheme, plan: DrawSettings) -> None:
        super().__init__(setup, scheme)
        self.settings = {}
        self.plan = plan

    def begin(self, origin: start.Start) -> None:
        if origin.tuning:
            start.scatter(self.chain, origin.rng)

    def _draws(self, count: int, rng: np.random.Generator, tuning: bool) -> Sampled:
        return Sampled(self.chain.draws(self.plan, count))
