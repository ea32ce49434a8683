"""A periodic coordinate is wrapped, which is a discontinuity unless the model has that period."""

import numpy as np

from pimc_sampler.dynamics.chain import Chain

_TRIALS = 8
# Across a seam, in periods.
_GAP = 1e-13
_LARGEST_STEP = 1e-8


def seam_crossings(start: np.ndarray, period: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of rings, alike but that some beads have crossed the end of a coordinate's period.

    The other coordinates are at `start`, or anywhere in their cell.
    """
    rng, flat = np.random.default_rng(0), start.reshape(len(start), -1)
    periodic, pairs = np.isfinite(period), []
    for c in np.flatnonzero(periodic):
        for trial in range(2 if len(period) == 1 else max(2, _TRIALS // periodic.sum())):
            before = flat.copy()
            if trial % 2:
                before[:, periodic] = (
                    rng.uniform(-0.5, 0.5, flat[:, periodic].shape) * period[periodic]
                )
            before[:, c] = (0.5 - _GAP) * period[c]
            after, crossing = before.copy(), rng.random(len(flat)) < 0.5
            crossing[trial % len(flat)] = True
            after[crossing, c] = (0.5 + _GAP) * period[c]
            pairs.append((before.reshape(start.shape), after.reshape(start.shape)))
    return pairs


def is_seamless(chain: Chain, period: np.ndarray) -> bool:
    """Whether the density is continuous where coordinates are wrapped."""
    with chain.excursion():
        for pair in seam_crossings(chain.beads, period):
            before, after = (
                chain.rest_logp if chain.logp_at(x) > -np.inf else np.nan for x in pair
            )
            if not abs(after - before) <= _LARGEST_STEP + 1e-13 * abs(before):
                return False
        return True
