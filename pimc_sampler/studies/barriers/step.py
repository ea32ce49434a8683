"""The step of a biased ring. It records what a profile needs, and little else."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pimc_sampler.catalogue import RECORDERS
from pimc_sampler.diagnostics.anharmonicity import Anharmonicity
from pimc_sampler.diagnostics.bead_error import BeadTerms
from pimc_sampler.diagnostics.control_variates.mismatch import ForceMismatch
from pimc_sampler.diagnostics.control_variates.recorder import ControlVariates
from pimc_sampler.diagnostics.control_variates.trajectory_means import TrajectoryMeans
from pimc_sampler.diagnostics.dissociation import FragmentWatch
from pimc_sampler.diagnostics.floor import FallWatch
from pimc_sampler.diagnostics.own_action import OwnAction
from pimc_sampler.diagnostics.rare_regions.recorder import LineRecorder
from pimc_sampler.diagnostics.slow_motions.recorder import StructureRecorder
from pimc_sampler.diagnostics.thin_features import JumpScan, ThinFeatures
from pimc_sampler.methods.surrogate_transitions.transitions import SurrogateTransitions
from pimc_sampler.methods.surrogates.learner import Learner
from pimc_sampler.methods.tunnelling.check import KinkContrasts
from pimc_sampler.methods.wells.check import WellRecorder
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.sampler.protocol import Point
from pimc_sampler.springs import Springs
from pimc_sampler.steps import assembly
from pimc_sampler.steps.pmm_langevin import PMMLangevin
from pimc_sampler.studies.barriers.mean_force import MeanForce

# A step is then what is thinner than about a quarter of a cell. Mean forces resolve the rest.
_FINER = 3.0


class _FineScan(JumpScan):
    """A finer scan for thin features, as a barrier is thin beside the interval of a bias."""

    def _lines(self, *arguments: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        origins, directions, warmth = super()._lines(*arguments)
        return origins, directions / _FINER, warmth


# These serve plain averages, or would take the bias for a fault.
_FOR_AVERAGES = (Anharmonicity, BeadTerms, KinkContrasts, OwnAction, StructureRecorder)
_FOR_CONTROLS = (ControlVariates, ForceMismatch, LineRecorder, TrajectoryMeans)
_NOT_IN_A_BIAS = (*_FOR_AVERAGES, *_FOR_CONTROLS, FallWatch, FragmentWatch, WellRecorder)


class BiasedLangevin(PMMLangevin):
    _more_moves: tuple[Any, ...] = ()

    def _assemble(self, springs: Springs) -> assembly.Assembled:
        options = self._settings | {"is_biased": True}
        kinds = [_FineScan if x is ThinFeatures else x for x in RECORDERS]
        kinds = [*(x for x in kinds if x not in _NOT_IN_A_BIAS), MeanForce]
        arguments = self._model, self._variable, self._ring, springs, options
        assembled = assembly.exact(*arguments, kinds, self._more_moves)
        if jumps := assembled[0].find(WellJumps):
            jumps.searches_once = True
        return assembled

    def part(self, kind: type) -> Any:
        return self._setup.find(kind)

    @property
    def mean_force(self) -> MeanForce:
        return self.part(MeanForce)

    @property
    def learner(self) -> Learner | None:
        return (runs := self.part(SurrogateTransitions)) and runs.learner

    @property
    def uses_surrogate(self) -> bool:
        return bool((runs := self.part(SurrogateTransitions)) and runs.is_active)

    def follow(self, point: Point) -> None:
        """Take up the bias as it now is."""
        self._follow(point, afresh=True)

    def cheap_rows(self, chain: Any, warmup: Any, count: int) -> Iterator[np.ndarray]:
        """Give the rows of `MeanForce` for `count` draws of warm-up on the learnt forces."""
        end = warmup.n_draws + count
        while warmup.n_draws < end:
            draws = warmup.draws(chain, min(end - warmup.n_draws, warmup.longest_block))
            wanted = np.ones(len(draws.log), dtype=bool)
            outputs = self._setup.outputs.evaluate(chain.density.transform, draws, wanted)
            yield self.mean_force.rows(outputs)
