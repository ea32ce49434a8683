"""How much of a calculator's energy its forces miss. Control variates would miss it too."""

from typing import Any

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.springs import to_modes

_MISMATCH = _names.AUXILIARY + "mismatch"
_FEWEST_SAMPLES = 10


class ForceMismatch(Recorder):
    """Compares each draw's change in energy with the work of the forces, at no extra call."""

    name = "mismatch"

    def __init__(self, setup: Setup) -> None:
        self._statistic = setup.q.name + _MISMATCH
        self.blanks = {self._statistic: np.full(2, np.nan)}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return setup.has_calculator

    def record(self, block: Block) -> None:
        if (leg := block.sampled.leg) is None:
            return
        # Over a small part of the slowest motion, only that part of a mismatch can show.
        shown = max(len(leg.calls), 1) * leg.turn
        change = _unexplained(leg.modes, leg.force, leg.rest_logp, leg.calls)
        block.constants[self._statistic] = np.array([change / min(leg.share, shown), leg.share])


def _unexplained(modes: np.ndarray, force: np.ndarray, logp: float, calls: list[Any]) -> float:
    """Give the change in log density over one or two `calls`, less the work of the forces."""
    # Three points are joined by a parabola, on which Simpson's rule is exact for an oscillator.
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
    """Give the part of the action that forces may miss, for all the trace's calculators."""
    each = [_mismatch(trace.stats[x + _MISMATCH].values) for x in trace.stems(_MISMATCH)]
    return float(np.linalg.norm(each))


def _mismatch(samples: np.ndarray) -> float:
    """Bound the part of a calculator's action that its forces miss, by the better of two ways."""
    # Full trajectories add the error of the quadrature. Short ones may pass over a rare ledge.
    unexplained, length = samples.reshape(-1, 2).T
    bounds = []
    for part, unseen in ((length == 1, 0.0), (length < 1, thresholds.UNSEEN_LEDGE)):
        if part.sum() >= _FEWEST_SAMPLES:
            seen = thresholds.MISMATCH_FACTOR * np.mean(unexplained[part] ** 2) ** 0.5
            bounds.append(np.hypot(seen, unseen / length[part].sum()))
    return float(np.nan_to_num(np.min(bounds, initial=np.inf), nan=np.inf, posinf=np.inf))
