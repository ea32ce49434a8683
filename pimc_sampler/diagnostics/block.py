"""Draws as recorders see them: several at a time, as compiled code has made them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.state import Measured
from pimc_sampler.sampler.transition import Sampled


@dataclass
class Block:
    """A block holds consecutive draws. Nothing recorded or saved may depend on its length."""

    sampled: Sampled
    # How many the chain has made before them, and whether they belong to warm-up.
    first: int
    tuning: bool
    # The values of the model's variables, as they were handed to the step.
    point: dict[str, np.ndarray]
    probe: Probe
    outputs: AuxiliaryOutputs
    # The statistics that all these draws share. It starts with each one's blank.
    constants: dict[str, Any]

    def __post_init__(self) -> None:
        self.draws = self.sampled.draws
        self.log = self.draws.log
        self.size = len(self.log)
        # The statistics that have a row for each draw.
        self.columns: dict[str, Any] = {}
        # Whether the forces tell all about the density there.
        self.is_smooth = np.ones(self.size, dtype=bool)

    @property
    def beads(self) -> np.ndarray:
        return self.draws.beads.reshape(self.size, *self.probe.beads.shape)

    @property
    def modes(self) -> np.ndarray:
        """The ring's normal modes, with shape (draw, mode, coordinate)."""
        return self.draws.modes.reshape(self.size, *self.probe.modes.shape)

    @property
    def force(self) -> np.ndarray:
        """The force on the normal modes, with the shape of `modes`."""
        return self.draws.force.reshape(self.size, *self.probe.modes.shape)

    @cached_property
    def smooth_draws(self) -> Measured:
        is_known = self.is_smooth.copy()
        results = self.outputs.evaluate(self.probe.density.transform, self.draws, is_known)
        return Measured(self.draws, is_known, results)

    def column(self, name: str) -> np.ndarray:
        """Give a statistic with a row for each draw, so that single draws can be changed."""
        if name not in self.columns:
            self.columns[name] = np.array([self.constants[name]]).repeat(self.size, axis=0)
        return self.columns[name]

    def every(self, period: int, ahead: int = 0) -> range:
        """The draws whose number, plus `ahead`, is a multiple of `period`."""
        return range(-(self.first + ahead) % period, self.size, period)

    def probe_at(self, index: int) -> Probe:
        """A probe that stands at that draw. See `charge` for the gradients that it then takes."""
        self.probe.stand_at(self.draws, index)
        return self.probe

    def charge(self, index: int, gradients: int) -> None:
        """Add so many gradients to the count of the draw at `index`."""
        self.log["gradients"][index] += gradients
