"""Errors of anything that follows from sums over draws, by leaving out one block at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pimc_sampler.analysis.estimates import effective_size
from pimc_sampler.thresholds import JACKKNIFE_BLOCKS

# ArviZ needs so many blocks in a chain.
_FEWEST_A_CHAIN = 4


class Blocks:
    """Stretches of each chain. `rows` picks each from the draws of all chains, laid end to end."""

    def __init__(self, n_chains: int, n_draws: int) -> None:
        count = min(max(JACKKNIFE_BLOCKS // n_chains, _FEWEST_A_CHAIN), n_draws)
        self.shape = (n_chains, count)
        starts = n_draws * np.arange(n_chains * count + 1) // count
        self.rows = list(map(slice, starts[:-1], starts[1:]))

    def totals(self, sums_of: Callable[[slice], np.ndarray]) -> np.ndarray:
        """The sum over all blocks, and then that without each of them."""
        sums = np.array([sums_of(rows) for rows in self.rows])
        return sums.sum(axis=0) - np.concatenate([0 * sums[:1], sums])

    def totals_of(self, values: np.ndarray) -> np.ndarray:
        """Sum values with a row for each draw: over all blocks, and then without each block."""
        return self.totals(lambda rows: values[rows].sum(axis=0))


@dataclass(frozen=True)
class Jackknife:
    """`values` has a result from each of `Blocks.totals`, along its first axis."""

    values: np.ndarray
    blocks: Blocks
    # The factor on a variance for the correlation between blocks.
    inflation: float = 1.0

    @cached_property
    def _shares(self) -> np.ndarray:
        """Tukey's pseudo-values, which act as each block's own estimate."""
        whole = self.values[0]
        with np.errstate(invalid="ignore"):
            return whole + (len(self.blocks.rows) - 1) * (whole - self.values[1:])

    @property
    def mean(self) -> np.ndarray:
        """The result from all blocks. The jackknife's correction for bias would only add noise."""
        return self.values[0]

    @property
    def error(self) -> np.ndarray:
        variance = self._shares.var(axis=0, ddof=1) * self.inflation / len(self._shares)
        return np.where(np.isnan(variance), np.inf, np.sqrt(variance))

    def of(self, function: Callable[[np.ndarray], np.ndarray]) -> "Jackknife":
        return replace(self, values=function(self.values))

    def with_correlation(self) -> "Jackknife":
        """Allow for correlated blocks, by one factor for all entries, since each alone is noisy."""
        shares = self._shares.reshape(*self.blocks.shape, -1)
        shares = shares[..., np.isfinite(shares).all(axis=(0, 1))]
        shares = shares[..., np.ptp(shares, axis=(0, 1)) > 0]
        if not shares.size:
            return self
        factors = len(self._shares) / effective_size(shares)
        return replace(self, inflation=max(float(np.nanmean(factors)), 1.0))
