"""A move is a proposal with its log ratio."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.dynamics.saved import Saved
from pimc_sampler.model.description import Ring

Density = Callable[[np.ndarray], Any]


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

    def propose(self, value: np.ndarray, density: Density, rng: np.random.Generator) -> Proposal:
        """Leave `value` as it is. For beads, `density` gives the model's log density."""
        raise NotImplementedError
