"""Recording the mapped estimators of a system with more than a few coordinates."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.control_variates.statistics import on_line
from pimc_sampler.diagnostics.mapped import statistics
from pimc_sampler.diagnostics.mapped.observables import QuadraticModel
from pimc_sampler.diagnostics.mapped.rings import NormalRings
from pimc_sampler.diagnostics.mapped.source import ReferenceSource, affordable_period, logp_changes
from pimc_sampler.diagnostics.rare_regions.estimators import takes_line_averages
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.estimators.recording import recipes_of
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.paths import Path
from pimc_sampler.ring.variables import action_of
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.state import Measured

# The forces that it takes to measure the jumps along both maps, and their least share of all.
_FORCES_FOR_JUMPS = 4
_LEAST_SHARE = 0.04


class MappedEstimators(Recorder):
    """A chain without a reference records zeros, which change no average."""

    name = "mapped_estimators"
    _SAVED = ("jump_squares", "n_measured", "wait", "period")

    def __init__(self, setup: Setup) -> None:
        source = setup.find(ReferenceSource)
        assert source is not None
        self._source = source
        self._ring = setup.q.name
        self._kinetic: dict[str, Recipe] = {}
        self._models: dict[str, QuadraticModel] = {}
        ring = setup.ring
        n_axes = len(ring.cell.start) if ring and ring.cell else 0
        self._has_stress = bool(n_axes) and any(x.ndim == 2 for x in setup.model.deterministics)
        sizes = {self._ring: 3 + self._has_stress * n_axes * (n_axes + 1) // 2}
        if ring and not ring.action.n_levels:
            sizes |= self._prepare_estimators(setup)
        self.blanks = {x + statistics.MAPPED: np.zeros(n, np.float32) for x, n in sizes.items()}
        if takes_line_averages(setup):
            self.blanks |= {on_line(name): blank for name, blank in self.blanks.items()}
        self.blanks[self._ring + statistics.ANCHOR] = np.zeros(1, np.float32)
        if setup.plan.has_many_atoms:
            self.blanks[self._ring + statistics.ON_THE_WAY] = np.zeros(2)
        # A small calculator's trajectories tell what its forces miss, at no cost.
        self._may_jump = not setup.target.is_continuous or (
            setup.has_calculator and setup.plan.has_many_atoms
        )
        if self._may_jump:
            self.blanks[self._ring + statistics.JUMPS] = np.zeros(3)
        self.reset()

    def _prepare_estimators(self, setup: Setup) -> dict[str, int]:
        """Pick those that need a correction of their own, and give their sizes."""
        sizes = {}
        with setup.model:
            self._path = path = action_of(setup.q).path
            for name, recipe in recipes_of(setup.model, setup.q).items():
                if recipe.kind == "kinetic" and (recipe.shape or np.ndim(weights_of(recipe))):
                    self._kinetic[name] = recipe
                elif recipe.operator and QuadraticModel.suits(recipe.operator, path):
                    self._models[name] = QuadraticModel(recipe.operator, path)
                else:
                    continue
                sizes[name] = math.prod(recipe.shape)
        return sizes

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return bool(setup.find(ReferenceSource)) and not setup.plan.has_few_coordinates

    def reset(self) -> None:
        self.jump_squares = 0.0
        self.n_measured = 0
        # The draws until jumps are next measured, and those that the measurement stands for.
        self.wait = 0
        self.period = 1

    def end_warmup(self, geometry: Geometry) -> None:
        source = self._source
        self._fitted = self._models if source.modes and source.is_held.any() else {}
        for model in self._fitted.values():
            assert source.modes is not None
            model.fit(source.modes, source.centres[0], source.is_held)

    def record(self, block: Block) -> None:
        if not self._source.serves(block):
            return
        rings = self._source.rings(block.draws.modes, block.draws.force)
        columns = self._controls(rings) | {self._ring + statistics.ANCHOR: rings.anchor()}
        for name, values in columns.items():
            block.columns[name] = np.where(block.is_smooth[:, None], values, np.nan).astype("f4")
        if len(motion := block.sampled.motion) > 1:
            earlier = (np.array([x[part] for x in motion[:-1]]) for part in range(2))
            gaps = self._source.rings(*earlier).controls() - rings.controls()
            block.constants[self._ring + statistics.ON_THE_WAY] = gaps.sum(axis=0)[:2] / len(motion)
        for index in range(block.size if self._may_jump else 0):
            self.wait -= 1
            if self.wait <= 0:
                self._measure_jumps(block, index)

    def record_on_lines(self, block: Block, ends: Measured) -> None:
        """Some draws have taken a line average to a far point. See `rare_regions`."""
        if self._source.serves(block) and ends.is_known.any():
            rings = self._source.rings(
                ends.draws.modes[ends.is_known], ends.draws.force[ends.is_known]
            )
            for name, values in self._controls(rings).items():
                block.column(on_line(name))[ends.is_known] = values

    def _controls(self, rings: NormalRings) -> dict[str, np.ndarray]:
        shared = [rings.controls()]
        if self._has_stress:
            shared.append(rings.virial_tensor())
        found = {self._ring: np.concatenate(shared, axis=1)}
        found |= {name: model.corrections(rings) for name, model in self._fitted.items()}
        if self._kinetic:
            by_coordinate = rings.kinetic_corrections()
            for name, recipe in self._kinetic.items():
                found[name] = kinetic_entries(recipe, self._path, by_coordinate)
        return {name + statistics.MAPPED: values for name, values in found.items()}

    def _measure_jumps(self, block: Block, index: int) -> None:
        """Compare the change in energy along each map with the work of the forces."""
        draw = slice(index, index + 1)
        rings = self._source.rings(block.modes[draw], block.force[draw])
        reach = statistics.JUMP_REACH
        jumps = np.zeros(2)
        for number, (field,) in enumerate(rings.fields()):
            if field.any():
                forth, back = logp_changes(block, index, [reach * field, -reach * field])
                jumps[number] = (forth - back) / (2 * reach) - np.vdot(field, rings.force)
        block.column(self._ring + statistics.JUMPS)[index] = *jumps, self.period
        self.jump_squares += float(np.nan_to_num(np.sum(jumps**2), posinf=0.0))
        self.n_measured += 1
        # Each source of noise is best sampled in proportion to its spread. One more measurement
        # is counted as if it had been as noisy as the anharmonic forces are.
        anharmonic = 2 * rings.shares.sum() * max(self._source.unexplained, 0.0)
        noise = (self.jump_squares + anharmonic) / (self.n_measured + 1) + 1e-300
        longest = affordable_period(block, _FORCES_FOR_JUMPS, _LEAST_SHARE)
        self.wait = self.period = int(np.clip(np.sqrt(anharmonic / noise), 1, longest))


def weights_of(recipe: Recipe) -> Any:
    """Give the factor on each coordinate's kinetic energy, in numbers."""
    return pt.as_tensor(recipe.weights).data


def kinetic_entries(recipe: Recipe, path: Path, energies: np.ndarray) -> np.ndarray:
    """Sum rows of the coordinates' kinetic energies as that estimator does."""
    weighted = energies.reshape(-1, *path.springs.bead_shape) * weights_of(recipe)
    if not recipe.shape:
        return weighted.reshape(len(weighted), -1).sum(axis=1, keepdims=True)
    entries = np.zeros((len(weighted), *recipe.shape))
    entries[:, path.free] = weighted.reshape(*weighted.shape[:2], -1).sum(axis=2)
    return entries
