"""How much of a calculator's energy its forces miss. Control variates would miss it too."""

from typing import Any

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.base import Feature, Setup
from pimc_sampler.diagnostics.block import Draw
from pimc_sampler.sampler.warmup import has_many_atoms
from pimc_sampler.springs import to_modes

_MISMATCH = _names.AUXILIARY + "mismatch"
# Some trajectories are short, so that the work of the forces is known precisely.
# With a surrogate they are shorter still, since that work is then known from two forces, not three.
_SHORT_SHARE = 0.125
_SHORT_LENGTH = 0.3
_SHORT_WITH_SURROGATE = 0.1
# The part of the action that forces miss varies by about this many times its change in two steps.
_MISMATCH_FACTOR = 1.5
_UNSEEN_LEDGE = 0.3
_FEWEST_SAMPLES = 10


class ForceMismatch(Feature):
    """Compares each draw's change in energy with the work of the forces, at no extra call."""

    name = "mismatch"

    def __init__(self, setup: Setup) -> None:
        self._target = setup.target
        self._statistic = setup.q.name + _MISMATCH
        self._shortens = setup.target.is_continuous and not has_many_atoms(setup.target.springs)
        self.blanks = {self._statistic: np.full(2, np.nan)}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return bool(setup.ring and setup.ring.forces.costly)

    def before(self, draw: Draw) -> None:
        self._is_measuring = not (draw.tuning or draw.leaps)
        if self._is_measuring:
            chain = draw.chain
            is_short = self._shortens and draw.rng.random() < _SHORT_SHARE
            short = _SHORT_WITH_SURROGATE if self._target.has_surrogate else _SHORT_LENGTH
            self._length = short if is_short else 1.0
            draw.plan = draw.plan._replace(step_size=self._length * draw.plan.step_size)
            draw.gradients += chain.refresh()
            force = chain.force.copy()
            if self._target.has_surrogate:  # true forces come only at a trajectory's ends
                force = to_modes(self._target.true_force(chain.beads)).reshape(force.shape)
                draw.plan = draw.plan._replace(n_steps=1) if is_short else draw.plan
            self._start = chain.modes.copy(), force, chain.rest_logp
            self._calls = self._target.keep_calls()

    def after(self, draw: Draw) -> None:
        if self._is_measuring:
            # Over a small part of the slowest motion, only that part of a mismatch can show.
            shown = max(len(self._calls), 1) * draw.plan.step_size * draw.warmup.slowest
            calls = self._calls
            if self._target.has_surrogate:
                calls = [(x, [self._target.true_force(x), found[1]]) for x, found in calls[:1]]
            unexplained = _unexplained_change(*self._start, calls) / min(self._length, shown)
            draw.stats[self._statistic] = np.array([unexplained, self._length])


def _unexplained_change(
    modes: np.ndarray, force: np.ndarray, logp: float, calls: list[Any]
) -> float:
    """The change in log density over the next one or two `calls`, less the work of the forces.

    Three points are joined by a parabola, on which Simpson's rule is exact for an oscillator.
    """
    if not calls:
        return np.nan
    shape = modes.shape
    change = calls[-1][1][1] - logp
    positions = [modes, *(to_modes(beads).reshape(shape) for beads, _ in calls)]
    forces = np.array([force, *(to_modes(found[0]).reshape(shape) for _, found in calls)])
    moves = np.diff(positions, axis=0)
    if len(moves) == 1:
        return float(change - np.sum(forces * moves) / 2)
    tangents = np.tensordot([[3, -1], [4, 4], [-1, 3]], moves, axes=1)
    return float(change - np.sum(forces * tangents) / 6)


def mismatch_of(trace: Trace) -> float:
    """That of all the trace's calculators."""
    each = [_mismatch(trace.stats[x + _MISMATCH].values) for x in trace.stems(_MISMATCH)]
    return float(np.linalg.norm(each))


def _mismatch(samples: np.ndarray) -> float:
    """How much of a calculator's action its forces may miss, by the better of two bounds.

    Full trajectories add the error of the quadrature. Short ones may pass over a rare ledge.
    """
    unexplained, length = samples.reshape(-1, 2).T
    bounds = [
        np.hypot(
            _MISMATCH_FACTOR * np.mean(unexplained[part] ** 2) ** 0.5, unseen / length[part].sum()
        )
        for part, unseen in ((length == 1, 0.0), (length < 1, _UNSEEN_LEDGE))
        if part.sum() >= _FEWEST_SAMPLES
    ]
    return float(np.nan_to_num(np.min(bounds, initial=np.inf), nan=np.inf, posinf=np.inf))
