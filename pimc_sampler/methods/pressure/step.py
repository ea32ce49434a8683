"""The step method that PyMC picks for a ring's cell."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS

from pimc_sampler import _migrations, _names
from pimc_sampler.methods.pressure.barostat import ShapeRV, VolumeRV
from pimc_sampler.methods.pressure.moves import CellDeformations, VolumeScalings
from pimc_sampler.ring.variables import is_drawn_by, ring_of
from pimc_sampler.sampler.move_step import MoveStep
from pimc_sampler.sampler.moves import attempt, statistic_of
from pimc_sampler.sampler.protocol import Point, RingStepState, select
from pimc_sampler.sampler.transition import FAILURES

# In a draw, and one more for each number of the cell's shape. A calculator gets a third as many.
_ATTEMPTS = 3


class VolumeStep(MoveStep):
    """Moves a ring's cell, in volume and in shape, and its beads with that."""

    name = "volume"
    _kind = VolumeRV
    _if_none = "no ring with a pressure."
    _state_class = RingStepState
    _move: VolumeScalings

    def __new__(cls, vars: Any = None, **options: Any) -> Any:
        found = select(pm.modelcontext(options.get("model")), vars, cls._kind, cls._if_none)
        if not (volumes := [x for x in found if not is_drawn_by(x, ShapeRV)]):
            raise ValueError("step moves a ring's volume without its cell's shape. Leave out both.")
        return super().__new__(cls, volumes, **options)

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self._ring_name = self._variable.name.removesuffix(_names.LOG_VOLUME)
        q = self._model[self._ring_name]
        self._settings = {}
        if (ring := ring_of(q)).n_shape_numbers:
            self.vars.append(self._model.rvs_to_values[self._model[q.name + _names.CELL_SHAPE]])
        kind = CellDeformations if ring.n_shape_numbers else VolumeScalings
        self._compile(kind(ring), q, compile_kwargs)
        self._n_attempts = (_ATTEMPTS + ring.n_shape_numbers) // (3 if ring.plan.saves_calls else 1)
        # PyMC keeps only the last step's log density.
        failures = {FAILURES: np.int64} if ring.forces.is_external else {}
        more = {"model_logp": np.float64} | failures
        self._declare(self.stats_dtypes[0] | more)

    def begin_chain(self, rng: np.random.Generator, n_draws: int | None = None) -> None:
        self.rng = rng
        self.tune = True
        self._move.begin(self._move.ring.first_bead, True)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        move = self._move
        ring = self._move.ring
        names = [x.name for x in self.vars]
        known: list[tuple[np.ndarray, Any]] = []

        def point_at(value: np.ndarray) -> Point:
            parts = value[:1].reshape(()), value[1 : move.n_numbers]
            moved = dict(zip(names, parts, strict=False)) | {self._ring_name: move.beads_of(value)}
            return point | {name: x.copy() for name, x in moved.items()}

        def density(value: np.ndarray) -> Any:
            if not (found := [logp for x, logp in known if x is value]):
                known.append((value, self._density_at(point_at(value))))
            return found[0] if found else known[-1][1]

        value = np.concatenate([point[name] for name in (*names, self._ring_name)], axis=None)
        rates = []
        failed = ring.forces.failures()[0]
        if self.tune or not move.n_draws:
            move.watch(value, density)
        for _ in range(self._n_attempts):
            old = value
            value, _ = attempt(move, value, density, self.rng, self.tune)
            rates.append(value is not old)
        point = point_at(value)
        stats = {statistic_of(move): ring.send_along(float(np.mean(rates)), point, self._ring_name)}
        stats["model_logp"] = float(density(value))
        if ring.forces.is_external:
            stats[FAILURES] = ring.forces.failures()[0] - failed
        return point, [stats]

    @property
    def _progress(self) -> dict[str, np.ndarray]:
        return self._move.save()

    @_progress.setter
    def _progress(self, saved: dict[str, np.ndarray]) -> None:
        saved = _migrations.volume_move(saved, type(self._move)(self._move.ring).save())
        if saved.keys() != self._move.save().keys():
            raise ValueError("This state is another release's.")
        self._move.restore(saved)


STEP_METHODS.append(VolumeStep)
