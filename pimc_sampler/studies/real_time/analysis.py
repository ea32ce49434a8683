"""From the sums over trajectories to a result, with its errors of sampling and of the step."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pimc_sampler.analysis.jackknife import Jackknife
from pimc_sampler.analysis.results import widening
from pimc_sampler.studies.real_time.measurements import Measurement
from pimc_sampler.studies.real_time.trajectories import Sums
from pimc_sampler.thresholds import FALSE_ALARM, MINOR_SHARE

# The correlation between trajectories is judged by so many entries.
_JUDGED = 8


class Estimate(NamedTuple):
    """A result of the finer trajectories, and how the longer step changes it."""

    values: Jackknife
    change: Jackknife

    @classmethod
    def of(cls, sums: Sums, function: Callable[[np.ndarray], np.ndarray]) -> "Estimate":
        """`function` takes rows of a measurement to rows of results."""
        fine = sums.fine.of(function)
        noisiest = np.argsort(fine.error)[-_JUDGED:]
        inflation = fine.of(lambda x: x[:, noisiest]).with_correlation().inflation
        # Student's t has this variance, as the error is itself measured.
        freedom = len(fine.blocks.rows) - 1
        fine = replace(fine, inflation=inflation * freedom / (freedom - 2))
        return cls(fine, sums.coarse.of(lambda x: function(x) - fine.values))

    @property
    def step_error(self) -> np.ndarray:
        """The time step's error. It goes as the step's square, so it is a third of the change."""
        return abs(self.change.mean) / 3

    @property
    def error(self) -> np.ndarray:
        return np.hypot(self.values.error, self.step_error)


def is_real(change: Jackknife, least: Any) -> bool:
    """Whether any entry is beyond its noise, and larger than `least`."""
    surely = stats.t.isf(FALSE_ALARM / change.mean.size, len(change.blocks.rows) - 1)
    return bool(np.any(abs(change.mean) > np.maximum(surely * change.error, least)))


class Analysis:
    """The way that a study turns the sums over its trajectories into a result."""

    measurement: Measurement
    # What `lengthen` has done, and what its runs' folders end in.
    change = "trajectories {} times as long"
    suffix = ""

    def estimate(self, sums: Sums) -> Estimate:
        raise NotImplementedError

    def scale(self, sums: Sums) -> Any:
        """Give the size to which the result's error is relative."""
        raise NotImplementedError

    def error(self, sums: Sums) -> np.ndarray:
        return self.estimate(sums).error

    def widenings(self, sums: Sums) -> dict[str, float]:
        estimate = self.estimate(sums)
        errors = estimate.values.error, estimate.error, self.error(sums)
        sampling, with_step, whole = map(np.max, errors)
        return widening("the time step", sampling, with_step) | widening("drift", with_step, whole)

    def relative_error(self, sums: Sums) -> float:
        """The largest. An entry that never changes has none."""
        errors = self.error(sums) * (self.estimate(sums).error != 0)
        with np.errstate(all="ignore"):
            shares = np.where(errors == 0, 0.0, errors / self.scale(sums))
        return float(np.where(np.isnan(shares), np.inf, shares).max())

    def depends_on_step(self, sums: Sums, goal: float) -> bool:
        return is_real(self.estimate(sums).change, 3 * MINOR_SHARE * goal * self.scale(sums))

    def is_too_short(self, sums: Sums, goal: float) -> bool:
        return False

    def lengthen(self, sums: Sums) -> int:
        """Double the trajectories' length, and return how often, or 0 if they may be no longer."""
        return 0
