"""Trajectories until an error is met, with a time step and a length that are checked on the way."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import constants, stats

from pimc_sampler import _checks
from pimc_sampler.analysis.jackknife import Jackknife
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.catalogue import findings
from pimc_sampler.diagnostics.thin_features import smoothness_of
from pimc_sampler.methods.surrogate_transitions.summary import transitions_were_kept
from pimc_sampler.ring.records import record_constant, record_variable
from pimc_sampler.runs import pools
from pimc_sampler.studies.real_time import trajectories
from pimc_sampler.studies.real_time.measurements import Measurement
from pimc_sampler.studies.real_time.readings import BeadMeans
from pimc_sampler.studies.real_time.steps import PilotLangevin, TrajectoryLangevin
from pimc_sampler.studies.real_time.trajectories import (
    FAILED,
    UNSTABLE,
    WHOLE,
    Sums,
    TrajectorySettings,
)
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.rpmd import DAMPING, require_dynamics
from pimc_sampler.studies.series import Member, distinct
from pimc_sampler.studies.stages import Options, StagedRuns

# By whether the forces are dear: a chain's draws in the pilot, and the most by which a stage
# multiplies its trajectories.
_PILOT_DRAWS = {True: 64, False: 1000}
_MOST_GROWTH = {True: 2.0, False: 8.0}
# A chain's first trajectories: the fewest, and the most if they are cheap and take so many steps.
_FIRST = (4, 32)
_FIRST_STEPS = 2**14
_LEAST_GROWTH = 1.2
_MARGIN = 1.1
# Later chains start where the pilot's have ended, and need only tune themselves.
_TUNE = 200
# The exact draws between two starts take this share of the trajectories' forces. A small system
# needs no more than so many draws to forget the last start, or so many surrogate transitions.
_SAMPLING_SHARE = 0.125
_MOST_DRAWS_BETWEEN = 8
_MOST_RUNS_BETWEEN = 2
# An axis drifts if the squared net force along it is below this share of the atoms' own.
_NO_NET_FORCE = 1e-3
_MOST_HALVINGS = 5
_MOST_STEPS = 10**8
# A change is taken for real if noise would make it once in so many looks.
_RARELY = 1000
# A step error or a drift within this share of the goal is added to the error, and not removed.
MINOR = 0.5
# Trajectories that do not end are left out. That may cause no more than this share of the goal.
_LEFT_OUT = 0.2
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
        """It goes as the step's square, so it is a third of the change."""
        return abs(self.change.mean) / 3

    @property
    def error(self) -> np.ndarray:
        return np.hypot(self.values.error, self.step_error)


def is_real(change: Jackknife, least: Any) -> bool:
    """Whether any entry is beyond its noise, and larger than `least`."""
    surely = stats.t.isf(1 / _RARELY / change.mean.size, len(change.blocks.rows) - 1)
    return bool(np.any(abs(change.mean) > np.maximum(surely * change.error, least)))


class Analysis:
    """What a study wants of its trajectories."""

    measurement: Measurement

    def estimate(self, sums: Sums) -> Estimate:
        raise NotImplementedError

    def scale(self, sums: Sums) -> Any:
        """That to which the error is relative."""
        raise NotImplementedError

    def error(self, sums: Sums) -> np.ndarray:
        return self.estimate(sums).error

    def relative_error(self, sums: Sums) -> float:
        """The largest. An entry that is always zero has none."""
        errors = self.error(sums)
        with np.errstate(all="ignore"):
            shares = np.where(errors == 0, 0.0, errors / self.scale(sums))
        return float(np.where(np.isnan(shares), np.inf, shares).max())

    def depends_on_step(self, sums: Sums, goal: float) -> bool:
        return is_real(self.estimate(sums).change, 3 * MINOR * goal * self.scale(sums))

    def is_too_short(self, sums: Sums, goal: float) -> bool:
        return False

    def lengthen(self, sums: Sums) -> int:
        """Returns how often it has doubled the trajectories, or 0 if they may be no longer."""
        return 0


class RealTimeModel:
    """A copy of the user's ring, in a `model` that also holds what a checkpoint must agree with."""

    def __init__(self, q: Any, model: pm.Model | None, method: str, forces: str) -> None:
        _checks.one_of("method", method, DAMPING)
        _checks.one_of("forces", forces, ("true", "cheap"))
        self.isolated = IsolatedRing(q, model)
        self.ring = ring = self.isolated.ring
        require_dynamics(q.name, ring)
        if forces == "cheap" and not ring.forces.is_external:
            raise trajectories.no_cheap_forces()
        self.method = method
        self.forces = forces
        # In the ring's own unit of time.
        self.femtosecond = constants.femto / ring.units.time if ring.units else 1.0
        with pools.COMPILING, pm.Model(model=None) as self.model:
            self.q = self.isolated.register(ring.springs.mass, q.name.rpartition("::")[2])
            # A trace needs one variable, and the beads are not kept.
            record_variable("first coordinate", self.q.ravel()[0])
        self.note(method=DAMPING[method], forces=forces == "cheap")

    def note(self, **arguments: Any) -> None:
        with self.model:
            for name, value in arguments.items():
                record_constant(f"{name}=", value)

    def reading(self, functions: dict[str, Any], wraps: bool) -> BeadMeans:
        """Their values are recorded too, so that a checkpoint knows them."""
        with pools.COMPILING, self.model:
            bound = {name: self.isolated.bound(f) for name, f in functions.items()}
            reading = BeadMeans(self.ring, bound, wraps)
            for graph in reading.graphs:
                values = graph.over(self.ring.path.points(self.q))
                record_variable(f"{graph.argument}()", values.mean(axis=0))
        return reading


class TrajectorySearch(StagedRuns):
    def __init__(self, dynamics: RealTimeModel, options: Options, tune: int) -> None:
        super().__init__(dynamics.ring, options)
        self._dynamics = dynamics
        ring = dynamics.ring
        self._is_dear = ring.forces.is_external or ring.plan.has_many_atoms
        self._series = replace(self._series, tune=_checks.whole("tune", tune), keep_beads=True)
        self._texts: list[str] = []
        self._settings_used: TrajectorySettings | None = None
        self._is_reached = False
        self.sums: Sums | None = None
        # That of the fastest vibration, and the axes along which the centre of mass is free.
        self.frequency = 1 / (ring.springs.beta * ring.springs.hbar)
        self.drifts = np.zeros(1, dtype=bool)
        self._pilot = self._run_pilot()

    def _run_pilot(self) -> Trace | None:
        with pools.COMPILING, self.counting():
            step = PilotLangevin(model=self._dynamics.model)
        self.say("A first run finds the fastest vibration.")
        draws = _PILOT_DRAWS[self._is_dear]
        if (trace := self.run(Member("pilot", 0, lambda: step), draws, draws)) is None:
            return None
        name = self._dynamics.q.name
        if self._dynamics.forces == "cheap" and not transitions_were_kept(trace):
            raise trajectories.no_cheap_forces()
        self.frequency = trace.stats[name + trajectories.FREQUENCY].values.max() or self.frequency
        net, own = trace.stats[name + trajectories.NET_FORCE].values.sum(axis=(0, 1))
        self.drifts = net < _NO_NET_FORCE * own
        self._texts = distinct(findings(trace, []))
        if (scan := smoothness_of(trace, name)) and scan.steps:
            self._texts.append(
                "The potential has a jump, which its forces do not show, so trajectories pass "
                "through it as if it were not there. Make it smooth."
            )
        starts = [{name: x} for x in trace.values(name)[:, -1]]
        changes: dict[str, Any] = {"tune": _TUNE, "keep_beads": False, "chains": len(starts)}
        self._series = replace(self._series, starts=starts, **changes)
        return trace

    def _settings_for(self, measurement: Measurement, halvings: int) -> TrajectorySettings:
        assert self._pilot is not None
        dynamics = self._dynamics
        settings = TrajectorySettings(
            measurement, dynamics.method, dynamics.forces == "cheap", 1, halvings
        )
        if settings.n_steps > _MOST_STEPS:
            raise ValueError(
                f"A trajectory of length {measurement.duration / dynamics.femtosecond:.3g} would "
                f"take {settings.n_steps:.1g} steps. Check the unit of the times or the resolution."
            )
        forces = max(np.median(self._pilot.stats["n_steps"]), 1)
        every = math.ceil(_SAMPLING_SHARE * 1.5 * settings.n_steps / forces)
        if transitions_were_kept(self._pilot):
            every = min(every, _MOST_RUNS_BETWEEN)
        elif not self._is_dear:
            every = min(every, _MOST_DRAWS_BETWEEN)
        return settings._replace(every=every)

    def answer(self, analysis: Analysis, goal: float) -> None:
        """Until the error, over the question's scale, is within the `goal`."""
        if self._pilot is None:
            return
        settings = self._settings_for(analysis.measurement, 0)
        with pools.COMPILING, self.counting():
            step = TrajectoryLangevin(model=self._dynamics.model, settings=settings)
        doublings = 0
        wanted = self._first(settings)
        while (sums := self._sample(step, settings, doublings, wanted)) is not None:
            halvings = settings.halvings
            is_unstable = sums.endings[UNSTABLE] > _LEFT_OUT * goal * sums.endings.sum()
            if sums.endings[FAILED] > sums.endings[WHOLE] and not is_unstable:
                self.missed = "most trajectories have failed"
                return
            if not is_unstable and analysis.is_too_short(sums, goal):
                if not (count := analysis.lengthen(sums)):
                    return
                self.say(f"The trajectories are too short, so they grow {2**count}-fold.")
                doublings += count
            elif is_unstable or analysis.depends_on_step(sums, goal):
                if halvings == _MOST_HALVINGS:
                    self.missed = "the result still depends on the step. Are the forces smooth?"
                    return
                self.say("The time step changes the result, so it is halved.")
                halvings += 1
            elif wanted := self._more(sums, analysis.relative_error(sums), goal):
                continue
            else:
                return
            settings = self._settings_for(analysis.measurement, halvings)
            wanted = self._first(settings)

    def _first(self, settings: TrajectorySettings) -> float:
        return _FIRST[0] if self._is_dear else np.clip(_FIRST_STEPS / settings.n_steps, *_FIRST)

    def _more(self, sums: Sums, error: float, goal: float) -> float:
        """A chain's trajectories in the next stage, or 0 if there is none."""
        self._is_reached = error <= goal
        if self._is_reached or self.missed:
            return 0.0
        self.say(f"The error is {error:.1%}, so more trajectories follow.")
        growth = np.clip(_MARGIN * (error / goal) ** 2, _LEAST_GROWTH, _MOST_GROWTH[self._is_dear])
        return growth * sums.endings.sum() / len(self._series.starts)

    def _sample(
        self, step: TrajectoryLangevin, settings: TrajectorySettings, doublings: int, wanted: float
    ) -> Sums | None:
        step.trajectories.settings = settings
        folder = f"trajectories-{doublings}-{settings.halvings}"
        member = Member(folder, 1 + 10 * doublings + settings.halvings, lambda: step)
        if (trace := self.run(member, trajectories.draws_for(wanted), _FIRST[0])) is None:
            return None
        self._settings_used = settings
        self.sums = Sums.of(trace.stats[self._dynamics.q.name + trajectories.TRAJECTORIES].values)
        return self.sums

    @property
    def measurement(self) -> Measurement | None:
        """That to which the `sums` belong."""
        return self._settings_used and self._settings_used.measurement

    def result(self, goal: float, texts: list[str]) -> dict[str, Any]:
        """The fields of a `RealTimeResult`, but for the numbers. `texts` are further warnings."""
        dynamics = self._dynamics
        texts = self._texts + texts
        endings = self.sums.endings if self.sums else np.zeros(3)
        if endings[FAILED] > _LEFT_OUT * goal * endings.sum():
            texts.append(
                f"{endings[FAILED] / endings.sum():.0%} of the trajectories met a calculation that "
                "failed, or a function that is not finite. They are left out, which may put the "
                "result off. Check the function, or give the calculator more iterations."
            )
        if self.missed and not self._is_reached:
            texts.insert(0, f"The study cannot reach error={goal:.3g}: {self.missed}.")
        return {
            "method": dynamics.method,
            "forces": dynamics.forces,
            "time_step": self._settings_used.time_step / dynamics.femtosecond
            if self._settings_used
            else np.nan,
            "n_trajectories": int(endings[WHOLE]),
            "calls": self.calls,
            "reached": self._is_reached,
            "warnings": tuple(texts),
        }
