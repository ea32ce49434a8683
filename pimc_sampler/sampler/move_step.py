"""A step method for a variable that goes with a ring, which makes one move on it."""

from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pymc.step_methods.compound import Competence, StepMethodState

from pimc_sampler import _calls
from pimc_sampler.ring.variables import is_drawn_by
from pimc_sampler.sampler.moves import Move, attempt, statistic_of
from pimc_sampler.sampler.protocol import OneVariableStep, Point


class MoveStep(OneVariableStep):
    """A step of one move. In STEP_METHODS, PyMC picks it for the variables that `_kind` draws."""

    _state_class: type = StepMethodState

    def _compile(self, move: Move, q: Any, compile_kwargs: dict[str, Any] | None) -> None:
        model = self._model
        self._move = move
        with model:
            (graph,) = model.replace_rvs_by_values([move.graph(q)])
        self._input_names = [value.name for value in model.value_vars]
        options = compile_kwargs or {}
        self._density = compile_graph(model.value_vars, graph, on_unused_input="ignore", **options)
        self._declare({statistic_of(move): np.float64})
        self.begin_chain(np.random.default_rng())

    def begin_chain(self, rng: np.random.Generator, n_draws: int | None = None) -> None:
        self.rng = rng

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        name = self.vars[0].name

        def density(value: np.ndarray) -> Any:
            return self._density_at(point | {name: value})

        value, stats = attempt(self._move, point[name], density, self.rng)
        return {**point, name: value}, [stats]

    def _density_at(self, point: Point) -> Any:
        ring = self._move.ring
        _calls.spend(0 if ring.forces.is_external else ring.springs.n_beads)
        return self._density(*map(point.get, self._input_names))

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_drawn_by(var, cls._kind) else Competence.INCOMPATIBLE
