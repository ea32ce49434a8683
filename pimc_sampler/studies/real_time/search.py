"""Trajectories until an error is met, with a time step and a length that are checked on the way."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from pimc_sampler import _checks
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.averages import averaged
from pimc_sampler.diagnostics.mixing import Mixing
from pimc_sampler.methods.surrogate_transitions.summary import transitions_were_kept
from pimc_sampler.studies.driver import Study
from pimc_sampler.studies.real_time import trajectories
from pimc_sampler.studies.real_time.analysis import Analysis
from pimc_sampler.studies.real_time.model import RealTimeModel
from pimc_sampler.studies.real_time.steps import PilotLangevin, TrajectoryLangevin
from pimc_sampler.studies.real_time.trajectories import (
    FAILED,
    UNSTABLE,
    WHOLE,
    Sums,
    TrajectorySettings,
)
from pimc_sampler.studies.rpmd import require_no_jump
from pimc_sampler.studies.search import Checked, Hopeless, Run, Search
from pimc_sampler.thresholds import LOST_TRAJECTORIES

# By whether the forces are dear: a chain's draws in the pilot, and the most by which a stage
# multiplies its trajectories.
_PILOT_DRAWS = {True: 64, False: 1000}
_MOST_GROWTH = {True: 2.0, False: 8.0}
# A chain's first trajectories: the fewest, and the most if they are cheap and take so many steps.
_FIRST = (4, 32)
_FIRST_STEPS = 2**14
# Later chains start where the pilot's have ended, and need only tune themselves.
_TUNE = 200
# The exact draws between two starts take this share of the trajectories' forces. A small system
# needs no more than so many draws to forget the last start, or so many surrogate transitions.
_SAMPLING_SHARE = 0.125
_MOST_DRAWS_BETWEEN = 8
_MOST_RUNS_BETWEEN = 2
_MOST_HALVINGS = 5
_MOST_STEPS = 10**8


class Pilot(Search):
    """A plain run with all its checks, on which the trajectories are planned."""

    def __init__(self, dynamics: RealTimeModel, study: Study, tune: int) -> None:
        ring = dynamics.ring
        self.is_dear = ring.plan.saves_calls or ring.plan.has_many_atoms
        super().__init__(_PILOT_DRAWS[self.is_dear])
        self.fewest_draws = self.draws
        self._dynamics = dynamics
        self.trace: Trace | None = None
        # That of the fastest vibration, and the axes along which the centre of mass is free.
        self.frequency = 1 / (ring.springs.beta * ring.springs.hbar)
        self.drifts = np.zeros(1, dtype=bool)
        study.change(tune=_checks.whole("tune", tune), keep_beads=True)
        study.say("A first run finds the fastest vibration.")
        study.refine(self, "The first run")

    def runs(self) -> list[Run]:
        make_step = cache(partial(PilotLangevin, model=self._dynamics.model))
        return [Run("pilot", 0, make_step, self.draws)]

    def read(self, traces: Sequence[Trace]) -> None:
        (trace,) = traces
        name = self._dynamics.q.name
        if self._dynamics.forces == "cheap" and not transitions_were_kept(trace):
            raise trajectories.no_cheap_forces()
        self.trace = trace
        self.frequency = trace.stats[name + trajectories.FREQUENCY].values.max() or self.frequency
        net, own = trace.stats[name + trajectories.NET_FORCE].values.sum(axis=(0, 1))
        self.drifts = net < trajectories.NO_NET_FORCE * own
        if (held := trace.statistic(name + trajectories.HELD)) is not None:
            self.drifts &= ~held.any(axis=(0, 1))
        require_no_jump(trace, name)
        # The error bar is that of the trajectories, which allows for their own correlation.
        self.checked = [Checked(trace, [averaged(trace, x) for x in trace.estimators], [Mixing])]


class TrajectorySearch(Search):
    """The search that adds trajectories until the relative error of an `analysis` is met."""

    fewest_draws = _FIRST[0]

    def __init__(
        self, dynamics: RealTimeModel, study: Study, pilot: Pilot, analysis: Analysis, goal: float
    ) -> None:
        super().__init__(0)
        self.most_growth = _MOST_GROWTH[pilot.is_dear]
        self._dynamics = dynamics
        self._study = study
        self._pilot = pilot
        self._analysis = analysis
        self._goal = goal
        self._doublings = 0
        self._step: TrajectoryLangevin | None = None
        self._is_met = False
        # The trajectories so far, and the settings that they were made with.
        self.sums: Sums | None = None
        self.used: TrajectorySettings | None = None
        if pilot.trace is not None:
            name = dynamics.q.name
            starts = [{name: x} for x in pilot.trace.values(name)[:, -1]]
            study.change(tune=_TUNE, keep_beads=False, chains=len(starts), starts=starts)
            self._begin(0, "")
            study.refine(self, "The study")

    def _begin(self, halvings: int, change: str) -> float:
        trace = self._pilot.trace
        assert trace is not None
        dynamics = self._dynamics
        measurement = self._analysis.measurement
        is_cheap = dynamics.forces == "cheap"
        settings = TrajectorySettings(measurement, dynamics.method, is_cheap, 1, halvings)
        if settings.n_steps > _MOST_STEPS:
            raise ValueError(
                f"A trajectory of length {measurement.duration / dynamics.femtosecond:.3g} would "
                f"take {settings.n_steps:.1g} steps. Check the unit of the times or the resolution."
            )
        forces = max(np.median(trace.stats["n_steps"]), 1)
        every = math.ceil(_SAMPLING_SHARE * 1.5 * settings.n_steps / forces)
        if transitions_were_kept(trace):
            every = min(every, _MOST_RUNS_BETWEEN)
        elif not self._pilot.is_dear:
            every = min(every, _MOST_DRAWS_BETWEEN)
        self._settings = settings._replace(every=every)
        count = np.clip(_FIRST_STEPS / settings.n_steps * (not self._pilot.is_dear), *_FIRST)
        return self.restart(trajectories.draws_for(count), change)

    def _make_step(self) -> TrajectoryLangevin:
        model = self._dynamics.model
        self._step = self._step or TrajectoryLangevin(model=model, settings=self._settings)
        self._step.trajectories.settings = self._settings
        return self._step

    def runs(self) -> list[Run]:
        halvings = self._settings.halvings
        folder = f"trajectories-{self._doublings}-{halvings}{self._analysis.suffix}"
        return [Run(folder, 1 + 10 * self._doublings + halvings, self._make_step, self.draws)]

    def read(self, traces: Sequence[Trace]) -> None:
        (trace,) = traces
        self.used = self._settings
        name = self._dynamics.q.name
        rows = trace.stats[name + trajectories.TRAJECTORIES].values
        self.sums = Sums.of(rows, trace.statistic(name + trajectories.BY_AXIS))
        self.checked = [Checked(trace, [])]

    def excess(self) -> float:
        sums = self.sums
        assert sums is not None
        analysis = self._analysis
        halvings = self._settings.halvings
        is_unstable = sums.endings[UNSTABLE] > LOST_TRAJECTORIES * self._goal * sums.endings.sum()
        if sums.endings[FAILED] > sums.endings[WHOLE] and not is_unstable:
            raise _too_many_failures(sums.endings)
        if not is_unstable and analysis.is_too_short(sums, self._goal):
            if not (count := analysis.lengthen(sums)):
                return 0.0
            self._doublings += count
            return self._begin(halvings, analysis.change.format(2**count))
        if is_unstable or analysis.depends_on_step(sums, self._goal):
            if halvings == _MOST_HALVINGS:
                raise ValueError(
                    f"The trajectories blow up, or depend on their time step, even at a "
                    f"{2**halvings}th of the first. Check that the potential is smooth and finite."
                )
            return self._begin(halvings + 1, "a shorter time step")
        if not sums.fine.error.any():
            raise Hopeless("no trajectory has changed the function. Raise the temperature")
        excess = (analysis.relative_error(sums) / self._goal) ** 2
        self._is_met = excess <= 1
        return excess

    def grown(self, factor: float) -> int:
        assert self.sums is not None
        n_chains = len(self._study.request.starts)
        return trajectories.draws_for(factor * self.sums.endings.sum() / n_chains)

    def result(self, texts: list[str]) -> dict[str, Any]:
        """Give the fields of a `RealTimeResult`, but for the numbers. `texts` adds warnings."""
        dynamics = self._dynamics
        endings = self.sums.endings if self.sums else np.zeros(3)
        if endings[FAILED] > LOST_TRAJECTORIES * self._goal * endings.sum():
            raise _too_many_failures(endings)
        return self._study.outcome("The study", self._goal, self._is_met, texts) | {
            "method": dynamics.method,
            "forces": dynamics.forces,
            "time_step": self.used.time_step / dynamics.femtosecond if self.used else np.nan,
            "n_trajectories": int(endings[WHOLE]),
            "widenings": self._analysis.widenings(self.sums) if self.sums else {},
        }


def _too_many_failures(endings: np.ndarray) -> ValueError:
    return ValueError(
        f"{endings[FAILED] / endings.sum():.0%} of the trajectories met a calculation that failed, "
        "or a function that is not finite. To leave them out would put the result off. Check the "
        "function, or give the calculator more iterations."
    )
