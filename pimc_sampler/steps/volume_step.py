"""The step method for the volume, which `pm.sample` picks by itself."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS

from pimc_sampler import _names
from pimc_sampler.features.calculators import FAILURES
from pimc_sampler.model.variables import VolumeRV, ring_of
from pimc_sampler.moves.metropolis import attempt, statistic_of
from pimc_sampler.moves.volume import VolumeScalings
from pimc_sampler.steps.base import RingStepState
from pimc_sampler.steps.move_steps import MoveStep
from pimc_sampler.steps.protocol import Point

# In a draw, unless each is a calculation.
_ATTEMPTS = 3


class VolumeStep(MoveStep):
    name = "volume"
    _kind = VolumeRV
    _if_none = "no ring with a pressure."
    _state_class = RingStepState

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self._ring_name = self._variable.name.removesuffix(_names.LOG_VOLUME)
        q, self._settings = self._model[self._ring_name], {}
        self._compile(VolumeScalings(ring_of(q)), q, compile_kwargs)
        if ring_of(q).forces.costly:
            self._declare(self.stats_dtypes[0] | {FAILURES: np.int64})

    def begin_chain(self, rng: np.random.Generator) -> None:
        self.rng, self.tune = rng, True
        self._move.begin(self._move.ring.first_bead, True)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        name, ring, known = self.vars[0].name, self._move.ring, {}

        def density(value: np.ndarray) -> Any:
            if float(value) not in known:
                known[float(value)] = self._density_at({**point, name: value})
            return known[float(value)]

        value, rates, failed = point[name], [], ring.forces.failures()[0]
        for _ in range(1 if ring.forces.costly else _ATTEMPTS):
            old, (value, _) = value, attempt(self._move, value, density, self.rng, self.tune)
            rates.append(value is not old)
        point = {**point, name: np.array(value)}
        rate = ring.send_along(float(np.mean(rates)), point, self._ring_name)
        stats = {statistic_of(self._move): rate}
        if ring.forces.costly:
            stats[FAILURES] = ring.forces.failures()[0] - failed
        return point, [stats]

    @property
    def _progress(self) -> dict[str, np.ndarray]:
        return self._move.save()

    @_progress.setter
    def _progress(self, saved: dict[str, np.ndarray]) -> None:
        if saved.keys() != self._move.save().keys():
            raise ValueError("This state is another kernel's.")
        self._move.restore(saved)


STEP_METHODS.append(VolumeStep)
