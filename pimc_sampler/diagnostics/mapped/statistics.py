"""The names of the statistics that mapped estimators record, and what a trace has of them."""

from typing import NamedTuple

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.estimates import standard_error
from pimc_sampler.analysis.trace import Trace

# After a ring's name, control variates for all its estimators. After an estimator's name, what
# mapping adds to each entry.
MAPPED = _names.AUXILIARY + "mapped_controls"
# After a ring's name: a quantity that drifts if the system leaves its wells, the mean control
# variates of a draw's trajectories less the last, and the `Jumps` of the first two with a weight.
ANCHOR = _names.AUXILIARY + "mapped_anchor"
ON_THE_WAY = _names.AUXILIARY + "mapped_motion"
JUMPS = _names.AUXILIARY + "mapped_jumps"
# A jump is measured by a move of this share of a thermal displacement, each way. Half of that
# would double the noise, and twice as much would blur a cutoff by a thousandth of its effect.
JUMP_REACH = 0.05
_FEWEST_JUMPS = 10


class Jumps(NamedTuple):
    """What the forces miss of the change in energy along the maps, as they do at a cutoff."""

    # The terms that give the first two control variates their mean of zero.
    terms: np.ndarray
    # In spreads: a bound on what any other control variate may miss, and on what even those may.
    seen: float
    unseen: float


def jumps_of(trace: Trace, ring: str) -> Jumps | None:
    """Read the jumps of a ring, if enough were measured."""
    rows = trace.statistic(ring + JUMPS)
    if rows is None or (count := np.count_nonzero(rows[..., 2])) < _FEWEST_JUMPS:
        return None
    terms = rows[..., :2] * rows[..., 2:]
    spread = np.linalg.norm(trace.stats[ring + MAPPED].values[..., :2].std(axis=(0, 1)))
    noise = np.nan_to_num(standard_error(terms))
    seen = np.linalg.norm([terms.mean(axis=(0, 1)), noise])
    unseen = thresholds.UNSEEN_LEDGE / (2 * JUMP_REACH * count)
    return Jumps(terms, float(seen / spread), float(unseen / spread))
