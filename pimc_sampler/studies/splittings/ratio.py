"""What a run says of the weight of twisted rings over that of plain ones."""

import math

import numpy as np

from pimc_sampler.analysis.jackknife import Blocks, Jackknife
from pimc_sampler.studies.splittings.levels import gap_for, sensitivity
from pimc_sampler.studies.splittings.step import Counts
from pimc_sampler.thresholds import MOST_SENSITIVITY

# The instantons say so if they give a ring so many kinks, which is twice as cold again.
_MOST_KINKS = 4.0


class Ratio:
    """`rows` are the statistic of a run, and `order` is the symmetry's."""

    def __init__(self, rows: np.ndarray, order: int) -> None:
        self._order = order
        counts = Counts(*np.moveaxis(rows, 2, 0))
        # The fewest changes of twist that any chain has had either way, going by their chances.
        self.n_changes = float(counts.chances.sum(axis=1).min())
        self.failed_share = float(np.mean(counts.others[..., 1] > 0))

        # Each chain has a weight of its own, and so gives a ratio of its own.
        blocks = Blocks(*rows.shape[:2])
        by_chain = np.eye(len(rows))[:, None, :, None, None] * rows[:, :, None]
        totals = Counts(*np.moveaxis(blocks.totals_of(np.concatenate(by_chain)), 2, 0))
        with np.errstate(all="ignore"):
            # As many rings go one way as the other (Bennett, J. Comput. Phys. 22, 245).
            forth, back = np.moveaxis(np.log(totals.chances / totals.attempts), -1, 0)
            logs = np.mean(forth - back - counts.others[:, 0, 0], axis=1)
            plain, twisted = (totals.bead_terms.sum(axis=1) / totals.attempts.sum(axis=1)).T
        # With three wells or more, a ring can be twisted either way.
        logs -= math.log(min(order - 1, 2))
        self._log = Jackknife(logs, blocks).with_correlation()
        self._bead_change = Jackknife(twisted - plain, blocks).with_correlation()

    @property
    def gap(self) -> float:
        """The splitting in units of kT, βΔ."""
        return gap_for(float(self._log.mean), self._order)

    @property
    def _sensitivity(self) -> float:
        return sensitivity(float(self._log.mean), self._order)

    @property
    def relative_error(self) -> float:
        """The relative standard error of the splitting."""
        error = self._sensitivity * float(self._log.error)
        return math.inf if math.isnan(error) else error

    @property
    def bead_error(self) -> tuple[float, float]:
        """The bead error of βΔ, and its own error. More beads would add Takahashi and Imada's U."""
        limit = gap_for(float(self._log.mean - self._bead_change.mean), self._order)
        return self.gap - limit, self.gap * self._sensitivity * float(self._bead_change.error)

    def is_saturated(self, log_hops: float) -> bool:
        """Tell whether the upper level is empty. If instantons say so, draws need only agree."""
        errors = 2 if log_hops > math.log(_MOST_KINKS) else -2
        bound = float(self._log.mean + errors * self._log.error)
        return bound > -1 and not sensitivity(bound, self._order) < MOST_SENSITIVITY
