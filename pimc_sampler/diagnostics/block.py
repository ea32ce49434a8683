"""Draws as features see them: one at a time, or a block of them that compiled code has made."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pimc_sampler.sampler import workspace as ws
from pimc_sampler.sampler.chain import Chain, Outcome, Plan, States
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.warmup import Warmup


@dataclass(slots=True)
class Draw:
    """One draw in the making. Features add their `stats`, and the `gradients` that they take."""

    chain: Chain
    # For `begin` and `before` alone, since `after` may see a draw that is then taken back.
    rng: np.random.Generator
    warmup: Warmup
    tuning: bool
    # How many the chain has made before it.
    number: int
    # Warm-up makes plans of its own, and does not use `advance` to run them.
    plan: Plan
    stats: dict[str, Any]
    # Stands in for `Chain.advance`.
    advance: Callable[..., Outcome] | None = None
    gradients: int = 0
    # If there are any, these stand in for the plan's, in warm-up too.
    trajectories: Sequence[Callable[[], Outcome]] = ()
    # They may add fair samples of `multistage.integrator.motion_of`.
    on_the_way: list[np.ndarray] = field(default_factory=list)
    # Whether its first true forces come only at the end of a trajectory.
    leaps: bool = False


class Points(NamedTuple):
    """States at which something is measured, with a row of the auxiliary outputs for each."""

    states: States
    # The other rows hold nothing.
    is_known: np.ndarray
    outputs: np.ndarray


class Block:
    """Draws that follow one another, with the chain standing at the last.

    Nothing that is recorded or saved may depend on how the draws were divided into blocks.
    """

    def __init__(
        self,
        first: Draw,
        states: States,
        blanks: dict[str, Any],
        point: dict[str, np.ndarray],
        outputs: AuxiliaryOutputs,
    ) -> None:
        self.first = first
        self.chain = first.chain
        self.tuning = first.tuning
        self.states = states
        self.size = len(states.log)
        # Statistics with a row for each draw, and the values of the rest, which all draws share.
        self.columns: dict[str, Any] = {}
        self.constants = blanks.copy()
        # The values of the model's variables, as they were handed to the step.
        self.point = point
        self._outputs = outputs
        # The chain's log, as a list for each of its columns.
        self.log: list[list[float]] = states.log[:, : ws.N_LOG].T.tolist()
        # Whether the forces tell all about the density there.
        self.is_smooth = [True] * self.size
        self._smooth_points: Points | None = None

    def column(self, name: str) -> np.ndarray:
        """That statistic, for changes to single draws."""
        if name not in self.columns:
            self.columns[name] = np.array([self.constants[name]]).repeat(self.size, axis=0)
        return self.columns[name]

    def every(self, period: int, ahead: int = 0) -> range:
        """The draws whose number, plus `ahead`, is a multiple of `period`."""
        return range(-(self.first.number + ahead) % period, self.size, period)

    @cached_property
    def true_states(self) -> States:
        return self._outputs.with_true_forces(self.states)

    def grid(self, row: int) -> np.ndarray:
        """That row of the workspace, with shape (draw, bead, coordinate)."""
        modes = self.chain.modes
        states = self.true_states if row == ws.FORCE else self.states
        return states.rows[:, row, : modes.size].reshape(-1, *modes.shape)

    @property
    def smooth_points(self) -> Points:
        if self._smooth_points is None:
            is_known = np.array(self.is_smooth)
            results = self._outputs.evaluate(self.chain, self.true_states, is_known)
            self._smooth_points = Points(self.true_states, is_known, results)
        return self._smooth_points

    def visit(self, function: Callable[[Draw], None], indices: Iterable[int]) -> None:
        """Call `function` on each of those draws, with the chain standing there."""
        first = self.first
        chain = self.chain
        place = last = self.size - 1
        for index in indices:
            if index != place:
                chain.stand_at(self.states, place := index)
            number = first.number + index
            draw = Draw(chain, first.rng, first.warmup, self.tuning, number, first.plan, {})
            function(draw)
            self.take(draw, index)
        if place != last:
            chain.stand_at(self.states, last)

    def take(self, draw: Draw, index: int) -> None:
        if self.size == 1:
            self.constants |= draw.stats
        else:
            for name, value in draw.stats.items():
                self.column(name)[index] = value
        self.log[ws.GRADIENTS][index] += draw.gradients
