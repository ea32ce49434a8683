"""The exact chains from whose draws trajectories start."""

from typing import Any

import pymc as pm

from pimc_sampler.catalogue import RECORDERS
from pimc_sampler.diagnostics.rare_regions.recorder import LineRecorder
from pimc_sampler.diagnostics.slow_motions.recorder import StructureRecorder
from pimc_sampler.diagnostics.thin_features import JumpScan, ThinFeatures
from pimc_sampler.sampler.protocol import Point
from pimc_sampler.springs import Springs
from pimc_sampler.steps import assembly
from pimc_sampler.steps.pmm_langevin import PMMLangevin
from pimc_sampler.studies.real_time.trajectories import Trajectories, TrajectorySettings, Vibrations

_FOR_AVERAGES = (LineRecorder, StructureRecorder)


class PilotLangevin(PMMLangevin):
    """A plain run with all its checks, on which the trajectories are planned."""

    def _assemble(self, springs: Springs) -> assembly.Assembled:
        kinds = [JumpScan if x is ThinFeatures else x for x in RECORDERS if x not in _FOR_AVERAGES]
        arguments = self._model, self._variable, self._ring, springs, self._settings
        return assembly.exact(*arguments, [*kinds, Vibrations])


class TrajectoryLangevin(PMMLangevin):
    """A step each of whose draws after warm-up is a whole batch of trajectories."""

    trajectories: Any

    def __init__(self, vars: Any = None, *, model: pm.Model, settings: TrajectorySettings) -> None:
        self._first_settings = settings
        super().__init__(vars, model=model)
        self._makes_blocks = False

    def _assemble(self, springs: Springs) -> assembly.Assembled:
        options = self._settings | {"trajectories": self._first_settings}
        arguments = self._model, self._variable, self._ring, springs, options
        assembled = assembly.exact(*arguments, [Trajectories])
        self.trajectories = assembled[0].find(Trajectories)
        return assembled

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        for _ in range(1 if self.tune else self.trajectories.open_batch()):
            point, stats = super().step(point)
        return point, stats
