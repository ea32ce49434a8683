"""Step methods for the variables that go with a ring, each of which makes one move."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, StepMethodState

from pimc_sampler import _checks, _names
from pimc_sampler.features.calculators import FAILURES
from pimc_sampler.model.variables import LevelsRV, VolumeRV, foreign_terms, is_drawn_by, ring_of
from pimc_sampler.moves.base import Move, attempt, statistic_of
from pimc_sampler.moves.surface_hops import SurfaceHops
from pimc_sampler.moves.volume import VolumeScalings
from pimc_sampler.steps.base import RingStepState
from pimc_sampler.steps.protocol import OneVariableStep, Point

# In a draw, unless each is a calculation.
_ATTEMPTS = 3


class MoveStep(OneVariableStep):
    """Once it is in STEP_METHODS, `pm.sample` picks it for the variables that `_kind` draws."""

    _state_class: type = StepMethodState

    def _compile(self, move: Move, q: Any, compile_kwargs: dict[str, Any] | None) -> None:
        model, self._move = self._model, move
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
        self, vars: Any = None, *, n_sweeps: int = 1, model: pm.Model | None = None,
        initial_point: Point | None = None, compile_kwargs: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        model, levels = self._model, self._variable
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
    name = "volume"
    _kind = VolumeRV
    _if_none = "no ring with a pressure."
    _state_class = RingStepState

    def __init__(
        self, vars: Any = None, *, model: pm.Model | None = None,
        initial_point: Point | None = None, compile_kwargs: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self._ring_name = self._variable.name.removesuffix(_names.LOG_VOLUME)
        q, self._settings = self._model[self._ring_name], {}
        self._compile(VolumeScalings(ring_of(q)), q, compile_kwargs)
        if ring_of(q).forces.costly:
            self._declare(self.stats_dtypes[0] | {FAILURES: np.int64})

    def begin_chain(self, rng: np.random.Generator, n_draws: int | None = None) -> None:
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


STEP_METHODS.extend([SurfaceHopping, VolumeStep])
