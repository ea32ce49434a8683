"""What the learner and the surrogate ask of any model of the energy."""

from enum import IntEnum
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pimc_sampler._saved import Saved
from pimc_sampler.methods.surrogates.training_set import TrainingSet


class Kind(IntEnum):
    """The source of cheap forces. These numbers stand in stored traces."""

    SPLINES = 0
    GIVEN = 1
    LEARNT = 2
    GIVEN_AND_LEARNT = 3
    LEARNT_FOR_GIVEN = 4
    OWN_TERMS = 5
    NONE = 6

    @property
    def in_words(self) -> str:
        return {
            Kind.SPLINES: "splines fitted in warm-up",
            Kind.GIVEN: "the surrogate",
            Kind.LEARNT: "a model learnt in warm-up",
            Kind.GIVEN_AND_LEARNT: "the surrogate, and what it misses as learnt in warm-up",
            Kind.LEARNT_FOR_GIVEN: "a model learnt in warm-up, which beat the given surrogate",
            Kind.OWN_TERMS: "the terms outside the sums over pairs",
            Kind.NONE: "none",
        }[self]


class DescriptorSpace(Saved):
    """A model's measure of how unlike two structures are, which active learning needs."""

    # The typical distance of a thermal structure from the start. It is 0 until `prepare`.
    spread: float

    def prepare(self, training: TrainingSet) -> None:
        """Find the scale and the symmetries, from the start and some thermal structures."""
        raise NotImplementedError

    def of(self, points: np.ndarray) -> np.ndarray:
        """Give a row of descriptors for each structure."""
        raise NotImplementedError

    def distances(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Give each structure's distance from the nearest `known` one, in any of its images."""
        raise NotImplementedError


class LearntModel(Saved):
    """A model of the energy of a ring's moving atoms. Its saved state is the fitted model alone."""

    kind: ClassVar[Kind]
    # Its entries of compiled code, and whether it has a `graph`.
    kernels: ClassVar[tuple[Any, ...]]
    compiles: ClassVar[bool] = False
    # With this, it is learnt actively, where its own chain goes. Without, from warm-up's rings.
    descriptors: DescriptorSpace | None = None
    # Its coefficients, which tell whether it `is_empty`, and the `seconds` that a structure takes.
    fitted: Any

    def parts(self) -> dict[str, Saved]:
        return {"fitted": self.fitted}

    def capacity(self, call_seconds: float) -> float:
        """Give the most structures that are worth a fit, if a calculation takes so long."""
        raise NotImplementedError

    def fit(self, training: TrainingSet, on_given: bool, reach: float) -> None:
        """Fit the true energy, or what the user's surrogate misses of it.

        A model with `descriptors` puts a wall at that `reach` from the training set.
        """
        raise NotImplementedError

    def forget_fit(self) -> None:
        """Free whatever only makes the next fit quicker."""

    def calculate(self, points: np.ndarray, deformation: np.ndarray) -> tuple[Any, np.ndarray]:
        """Give the energies and forces, in the starting cell times that `deformation`."""
        raise NotImplementedError

    def graph(self, points: pt.TensorVariable) -> list[pt.TensorVariable]:
        """Give the energies and forces as a graph, which follows every later fit."""
        raise NotImplementedError

    def excess(self, beads: np.ndarray) -> float:
        """Give the largest distance of a bead from the training set, over that of the wall."""
        return 0.0
