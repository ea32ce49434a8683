"""A time correlation function to a stated error."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.analysis.estimates import plain_number
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.real_time.analysis import Analysis, Estimate
from pimc_sampler.studies.real_time.measurements import ANGLE, MOST_NUMBERS, Correlation
from pimc_sampler.studies.real_time.model import RealTimeModel
from pimc_sampler.studies.real_time.results import TimeCorrelation
from pimc_sampler.studies.real_time.search import Pilot, TrajectorySearch
from pimc_sampler.studies.real_time.trajectories import Sums
from pimc_sampler.thresholds import MORE_EVENTS

# ⟨f g⟩ may be zero, so it counts as at least this share of the most that it could be.
_LEAST_SHARE = 0.25
# So many times, a radian apart, show a difference in phase whatever the phase itself is.
_TIMES_AN_OCTAVE = 3


def time_correlation(
    q: pt.TensorVariable,
    f: BeadFunction,
    g: BeadFunction | None = None,
    *,
    times: ArrayLike,
    method: str = "trpmd",
    error: float = 0.02,
    forces: str = "true",
    tune: int = 1000,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    max_calls: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> TimeCorrelation:
    """The Kubo-transformed ⟨f(0) g(t)⟩, from trajectories that start at exact draws of `q`.

    Parameters
    ----------
    q, model
        The ring, and its model if that has been transformed since the ring was made.
    f, g
        Functions of one bead, as for `Observable`. `g` is `f` by default. Arrays are correlated
        entry by entry.
    times
        In fs if the ring has units.
    method
        "rpmd" is ring-polymer molecular dynamics. "trpmd" also damps the ring's internal modes.
    error
        The standard error to reach at every time, over the value at t = 0.
    forces
        "cheap" drives the trajectories by a calculator's surrogate or learnt model. The error bar
        then leaves out what those get wrong.
    tune
        The draws of warm-up, as for `run`.
    budget, max_calls
        The seconds, and the true evaluations of one structure, after which it stops with what it
        has. A warning then forecasts the calls that are left.
    random_seed, chains, cores, checkpoint, executor, progressbar
        As for `run`. The same call resumes, and a smaller `error` builds on what is stored.

    Returns
    -------
    A study's result, which also has `times`, `method`, `forces`, `time_step` and `n_trajectories`.
    """
    goal = _checks.positive("error", error)
    asked = _checks.real_array("times", times)
    if not (asked.size and np.all(np.isfinite(asked) & (asked >= 0))):
        raise ValueError(f"times={_checks.show(times)} is not allowed. Give times from zero on.")
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    dynamics = RealTimeModel(q, model, method, forces)
    dynamics.note(times=asked)
    reading = dynamics.reading({"f": f} | ({} if g is None else {"g": g}), wraps=True)
    shape, *others = (x.shape for x in reading.graphs)
    if others not in ([], [shape]):
        raise ValueError(f"f returns shape {shape}, and g shape {others[0]}. Give both the same.")

    size = int(np.prod(shape))
    if asked.size * size > MOST_NUMBERS:
        raise ValueError(
            f"times has {asked.size} entries and f has {size}, but the limit for their product is "
            f"{MOST_NUMBERS}. Give fewer times."
        )
    with study:
        pilot = Pilot(dynamics, study, tune)
        own_times = asked.ravel() * dynamics.femtosecond
        # Each moment of a trajectory's first half then serves as the start of every time.
        duration = 2 * own_times.max() or 1 / pilot.frequency
        earlier = _times_between(own_times, pilot.frequency)
        every = np.append(own_times, earlier)
        analysis = _Correlation(Correlation(reading, pilot.frequency, duration, every, size))
        analysis.suffix = "-checked" * bool(earlier)
        search = TrajectorySearch(dynamics, study, pilot, analysis, goal)
    numbers = np.outer([np.nan, np.inf], np.ones(asked.size * size))
    if search.sums:
        found = analysis.estimate(search.sums).values.mean, analysis.error(search.sums)
        numbers[:] = [x[: numbers.shape[1]] for x in found]
    mean, noise = map(plain_number, numbers.reshape(2, *asked.shape, *shape))
    result = TimeCorrelation(times=asked, mean=mean, error=noise, unit=None, **search.result([]))
    return announced(result)


def _times_between(times: np.ndarray, frequency: float) -> list[float]:
    """List further times, at which the two steps' phases cannot have come a whole turn apart."""
    # Verlet's steps turn an oscillator too fast, by a 24th of their squared angle.
    drift = frequency * (ANGLE**2 - (ANGLE / 2) ** 2) / 24
    found = []
    end = times.max()
    while drift * end > np.pi / 2:
        end /= 2
        if np.sum((end / 2 <= times) & (times <= 1.5 * end)) < _TIMES_AN_OCTAVE:
            found += [end - step / frequency for step in range(_TIMES_AN_OCTAVE)]
    return found


@dataclass
class _Correlation(Analysis):
    measurement: Correlation

    def estimate(self, sums: Sums) -> Estimate:
        return Estimate.of(sums, lambda x: x[:, : -3 * self.measurement.n_entries])

    def error(self, sums: Sums) -> np.ndarray:
        """An entry that never changed may be an indicator's, whose event was never seen."""
        errors = super().error(sums)
        return np.where(errors == 0, MORE_EVENTS / sums.endings.sum(), errors)

    def scale(self, sums: Sums) -> np.ndarray:
        ff, gg, fg = sums.fine.mean.reshape(-1, self.measurement.n_entries)[-3:]
        scales = np.maximum(abs(fg), _LEAST_SHARE * np.sqrt(ff * gg))
        return np.tile(scales, len(self.measurement.times))
