"""The step of a biased ring. It records what a profile needs, and little else."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pimc_sampler.diagnostics.bead_count import Stiffness
from pimc_sampler.diagnostics.calculators import CalculatorTrial
from pimc_sampler.diagnostics.discontinuities import VirialByScaling
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.sample import WarmupSample
from pimc_sampler.diagnostics.thin_features import ThinFeatures
from pimc_sampler.methods.pressure.cell_shape import CellWatch
from pimc_sampler.methods.surrogate_transitions.transitions import SurrogateTransitions
from pimc_sampler.methods.surrogates.learner import Learner
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.sampler.protocol import Point
from pimc_sampler.springs import Springs
from pimc_sampler.steps import assembly
from pimc_sampler.steps.pmm_langevin import PMMLangevin
from pimc_sampler.studies.barriers.mean_force import MeanForce
from pimc_sampler.studies.calls import Calls

# A step is then what is thinner than about a quarter of a cell. Mean forces resolve the rest.
_FINER = 3.0


class _FineScan(ThinFeatures):
    """In a bias the centroid's spread is the whole interval, and a barrier is thin beside that."""

    def _lines(self, *arguments: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        origins, directions, warmth = super()._lines(*arguments)
        return origins, directions / _FINER, warmth


# The others serve plain averages, or would take the bias for a fault.
_RECORDERS: list[type[Recorder]] = [
    CalculatorTrial,
    WarmupSample,
    VirialByScaling,
    _FineScan,
    Stiffness,
    CellWatch,
    MeanForce,
    Calls,
]


class BiasedLangevin(PMMLangevin):
    _more_moves: tuple[Any, ...] = ()

    def _assemble(self, springs: Springs) -> assembly.Assembled:
        options = self._settings | {"is_biased": True}
        assembled = assembly.exact(
            self._model, self._variable, self._ring, springs, options, _RECORDERS, self._more_moves
        )
        if jumps := assembled[0].find(WellJumps):
            jumps.searches_once = True
        return assembled

    def part(self, kind: type) -> Any:
        return self._setup.find(kind)

    @property
    def mean_force(self) -> MeanForce:
        return self.part(MeanForce)

    @property
    def calls(self) -> Calls:
        return self.part(Calls)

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
        """Those of `MeanForce`, for so many draws of warm-up by a chain on the learnt forces."""
        end = warmup.n_draws + count
        while warmup.n_draws < end:
            draws = warmup.draws(chain, min(end - warmup.n_draws, warmup.longest_block))
            wanted = np.ones(len(draws.log), dtype=bool)
            yield self.mean_force.rows(
                self._setup.outputs.evaluate(chain.density.transform, draws, wanted)
            )
