"""The step that moves the levels of a ring with `marginalize=False`."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, StepMethodState

from pimc_sampler import _checks, _names
from pimc_sampler.measure.variables import LevelsRV, foreign_terms, is_drawn_by
from pimc_sampler.numerics.hopping import sweep
from pimc_sampler.steps.base import OneVariableStep, Point


class SurfaceHopping(OneVariableStep):
    """A jump process on the levels, in detailed balance with the ring's measure.

    Each of a draw's `n_sweeps` sweeps offers every bead a hop, and then all beads one together.
    Beside `Langevin` it is the paper's direct simulation (DS). `pm.sample` picks it by itself, and
    then passes `initial_point` and `compile_kwargs`.
    """

    name = "surface_hopping"
    _kind = LevelsRV
    _if_none = "no levels to move. Add a MultiLevelRingPolymer with marginalize=False."
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Any = None,
        *,
        n_sweeps: int = 1,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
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
        with model:
            (log_weights,) = model.replace_rvs_by_values(
                [q.owner.op.ring.action.link_log_weights(q)]
            )
        self._input_names = [value.name for value in model.value_vars]
        self._log_weights = compile_graph(
            model.value_vars, log_weights, on_unused_input="ignore", **(compile_kwargs or {})
        )
        self._declare({"hop_rate": np.float64})
        self.begin_chain(np.random.default_rng())

    def begin_chain(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        name = self.vars[0].name
        levels = np.array(point[name], dtype=np.int64)
        log_weights = np.ascontiguousarray(self._log_weights(*map(point.get, self._input_names)))
        uniforms = self.rng.random((self._settings["n_sweeps"], len(levels) + 1, 2))
        hop_rate = sweep(log_weights, levels, uniforms)
        return {**point, name: levels}, [{"hop_rate": hop_rate}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_drawn_by(var, LevelsRV) else Competence.INCOMPATIBLE


STEP_METHODS.append(SurfaceHopping)
