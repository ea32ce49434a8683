"""Step methods for the variables that go with a ring, each of which makes one move."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, StepMethodState

from pimc_sampler import _checks, _names
from pimc_sampler.diagnostics.calculators import FAILURES
from pimc_sampler.methods.levels.hopping import SurfaceHops
from pimc_sampler.methods.pressure.moves import CellDeformations, VolumeScalings
from pimc_sampler.ring.variables import (
    LevelsRV,
    ShapeRV,
    VolumeRV,
    foreign_terms,
    is_drawn_by,
    ring_of,
)
from pimc_sampler.sampler.moves import Move, attempt, statistic_of
from pimc_sampler.sampler.protocol import OneVariableStep, Point, select
from pimc_sampler.steps.base import RingStepState

# In a draw, and one more for each number of the cell's shape. A calculator gets a third as many.
_ATTEMPTS = 3


class MoveStep(OneVariableStep):
    """Once it is in STEP_METHODS, `pm.sample` picks it for the variables that `_kind` draws."""

    _state_class: type = StepMethodState

    def _compile(self, move: Move, q: Any, compile_kwargs: dict[str, Any] | None) -> None:
        model = self._model
        self._move = move
        with model:
            (graph,) = model.replace_rvs_by_values([move.graph(q)])
        self._input_names = [value.name for value in model.value_vars]
        self._density = compile_graph(
            model.value_vars, graph, on_unused_input="ignore", **(compile_kwargs or {})
        )
        self._declare({statistic_of(move): np.float64})
        self.begin_chain(np.random.default_rng())

    def begin_chain(self, rng: np.random.Generator, n_draws: int | None = None) -> None:
        self.rng = rng

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        name = self.vars[0].name

        value, stats = attempt(
            self._move, point[name], lambda x: self._density_at({**point, name: x}), self.rng
        )
        return {**point, name: value}, [stats]

    def _density_at(self, point: Point) -> Any:
        return self._density(*map(point.get, self._input_names))

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_drawn_by(var, cls._kind) else Competence.INCOMPATIBLE


class SurfaceHopping(MoveStep):
    """A jump process on the levels, in detailed balance with the ring's measure.

    Parameters
    ----------
    vars, model
        The variables of levels, by default all, and their model.
    n_sweeps
        Sweeps in a draw. Each offers every bead a hop, and then all beads one together. Beside
        `Langevin` this is the paper's direct simulation (DS).
    initial_point, compile_kwargs
        What `pm.sample` passes when it picks this step by itself.
    """

    name = "surface_hopping"
    _kind = LevelsRV
    _if_none = "no levels to move. Add a MultiLevelRingPolymer with marginalize=False."

    def __init__(
        self,
        vars: Any = None,
        *,
        n_sweeps: int = 1,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model = self._model
        levels = self._variable
        if not is_drawn_by(levels, LevelsRV):
            raise ValueError(
                f"vars holds {levels.name!r}, which is not a ring's levels. Leave vars out, "
                'or pass model["<ring>_levels"].'
            )
        q = model[levels.name.removesuffix(_names.LEVELS)]
        if terms := foreign_terms(model, q, levels):
            raise ValueError(
                f"The terms {terms} depend on {levels.name!r}, and SurfaceHopping cannot see them. "
                "Move them into `potential`."
            )
        self._settings = {"n_sweeps": _checks.whole("n_sweeps", n_sweeps)}
        self._compile(SurfaceHops(ring_of(q), **self._settings), q, compile_kwargs)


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
        self._n_attempts = (_ATTEMPTS + ring.n_shape_numbers) // (3 if ring.forces.costly else 1)
        if ring.forces.costly:
            self._declare(self.stats_dtypes[0] | {FAILURES: np.int64})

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
        if ring.forces.costly:
            stats[FAILURES] = ring.forces.failures()[0] - failed
        return point, [stats]

    @property
    def _progress(self) -> dict[str, np.ndarray]:
        return self._move.save()

    @_progress.setter
    def _progress(self, saved: dict[str, np.ndarray]) -> None:
        if saved.keys() == {"log_width", "n_learnt"}:  # stored by a release that knew no molecules
            saved = type(self._move)(self._move.ring).save() | saved | {"n_draws": np.array(1)}
        if saved.keys() != self._move.save().keys():
            raise ValueError("This state is another kernel's.")
        self._move.restore(saved)


STEP_METHODS.extend([SurfaceHopping, VolumeStep])
