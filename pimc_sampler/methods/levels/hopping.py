"""Hops between levels."""

from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods import STEP_METHODS

from pimc_sampler import _checks, _names
from pimc_sampler.methods.levels.explicit import ExplicitLevels, LevelsRV
from pimc_sampler.methods.levels.sweep import sweep
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.variables import is_drawn_by, other_densities, ring_of
from pimc_sampler.sampler.move_step import MoveStep
from pimc_sampler.sampler.moves import LogDensity, Move, Proposal
from pimc_sampler.sampler.protocol import Point


class SurfaceHops(Move):
    """A sweep that offers every bead a hop, and then all beads one together. It costs O(N)."""

    name = "hop"

    def __init__(self, ring: Ring, n_sweeps: int = 1) -> None:
        super().__init__(ring)
        self.n_sweeps = n_sweeps

    def graph(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        return cast(ExplicitLevels, self.ring.action).link_log_weights(beads)

    def propose(self, value: np.ndarray, density: LogDensity, rng: np.random.Generator) -> Proposal:
        levels = np.array(value, dtype=np.int64)
        uniforms = rng.random((self.n_sweeps, len(levels) + 1, 2))
        rate = sweep(np.ascontiguousarray(density(levels)), levels, uniforms)
        return Proposal(levels, 0.0, rate)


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
        if terms := other_densities(model, q, levels):
            raise ValueError(
                f"The terms {terms} depend on {levels.name!r}, and SurfaceHopping cannot see them. "
                "Move them into `potential`."
            )
        self._settings = {"n_sweeps": _checks.whole("n_sweeps", n_sweeps)}
        self._compile(SurfaceHops(ring_of(q), **self._settings), q, compile_kwargs)


STEP_METHODS.append(SurfaceHopping)
