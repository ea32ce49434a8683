"""Rings in the normal coordinates of a harmonic reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pimc_sampler.sampler.normal_modes import NormalModes
from pimc_sampler.springs import Springs


@dataclass(frozen=True, eq=False)
class NormalRings:
    """Some rings and their forces. Arrays have the axes (ring, mode of the ring, coordinate).

    For any continuous field φ, div φ + φ·∇log π has a mean of zero. The fields here are those
    for which that cancels an estimator's noise in the reference itself.
    """

    springs: Springs
    normal: NormalModes
    modes: np.ndarray
    force: np.ndarray
    # The centroid's mode at the bottom of each well, and the system's modes that are held there.
    centres: np.ndarray
    is_held: np.ndarray

    @cached_property
    def alpha(self) -> np.ndarray:
        return self.normal.alpha.reshape(-1, 1, self.modes.shape[-1])

    @cached_property
    def softness(self) -> np.ndarray:
        """The variance of each mode in the reference, or 0 for a centroid that is not held."""
        stiffness = self.springs.eigenvalues + self.alpha
        stiffness[:, 0] = np.where(self.is_held, stiffness[:, 0], np.inf)
        return 1 / stiffness

    @cached_property
    def shares(self) -> np.ndarray:
        """The potential's share of each mode's stiffness."""
        return self.alpha * self.softness

    @cached_property
    def offsets(self) -> np.ndarray:
        """The normal coordinates, from the bottom of the fullest well."""
        moves = self.modes.copy()
        moves[:, 0] -= self.centres[0]
        return self.normal.coordinates(moves)

    @cached_property
    def scores(self) -> np.ndarray:
        """The gradient of the log density along the normal coordinates."""
        springs = self.springs
        return self.normal.forces(self.force - springs.inertia * springs.eigenvalues * self.modes)

    @cached_property
    def from_well(self) -> tuple[np.ndarray, np.ndarray]:
        """The held centroid's offset from its well, and that field's divergence."""
        offsets = self.offsets[:, 0] * self.is_held
        divergence = np.full(len(offsets), float(self.is_held.sum()))
        if len(self.centres) == 1:
            return offsets, divergence
        # The wells' Gaussians blend their centres, which keeps the field continuous.
        centres = self.normal.coordinates(self.centres - self.centres[0]) * self.is_held
        gaps = offsets[:, None] - centres
        weights = softmax(-np.sum(self.alpha * gaps**2, axis=-1) / 2, axis=1)[..., None]
        mean = np.sum(weights * gaps, axis=1, keepdims=True)
        return mean[:, 0], divergence - np.sum(self.alpha * weights * (gaps - mean) ** 2, (1, 2))

    def fields(self) -> list[np.ndarray]:
        """Give the moves of the ring's modes by which `controls` scales centroid and ring."""
        of_centroid = np.zeros(self.modes.shape)
        of_centroid[:, 0] = self.from_well[0]
        of_ring = self.shares * self.offsets
        of_ring[:, 0] = 0.0
        return [self.normal.moves(x) for x in (of_centroid, of_ring)]

    def controls(self) -> np.ndarray:
        """Give the two that cancel the reference's energy, and a third for its stiffest modes."""
        offsets, divergence = self.from_well
        shares = self.shares[:, 1:]
        internal = shares * (1 + self.offsets[:, 1:] * self.scores[:, 1:])
        return np.column_stack(
            [
                divergence + np.sum(offsets * self.scores[:, 0], axis=1),
                np.sum(internal, axis=(1, 2)),
                np.sum(shares * internal, axis=(1, 2)),
            ]
        )

    def anchor(self) -> np.ndarray:
        """Give twice the reference's action, which drifts if the system leaves its wells."""
        squares = np.sum(self.offsets[:, 1:] ** 2, axis=1) + self.from_well[0] ** 2
        return np.sum(self.alpha[:, 0] * squares, axis=1, keepdims=True)

    @cached_property
    def _reference_force(self) -> np.ndarray:
        """The reference's force on the modes, as the true forces foretell it."""
        return self.normal.moves(self.shares * self.scores) * self.springs.inertia

    def kinetic_corrections(self) -> np.ndarray:
        """Give what mapping adds to the virial kinetic energy of each coordinate."""
        virial = np.sum(self.modes[:, 1:] * self._reference_force[:, 1:], axis=1)
        mean = self.normal.by_coordinate(self.shares[:, 1:].sum(axis=1))
        return (mean + virial) / (2 * self.springs.beta)

    def virial_tensor(self) -> np.ndarray:
        """Give a control variate for each entry of the stress, from the centroid and the ring."""
        n_axes = self.springs.bead_shape[-1]
        moves = self.normal.moves(self.offsets)
        moves, force = (x.reshape(len(x), -1, n_axes) for x in (moves, self._reference_force))
        virial = moves.mT @ force
        # The mean is the trace of the field's matrix, taken between each two axes.
        virial += self.normal.between_axes(self.shares[0].sum(axis=0), n_axes)
        return (virial + virial.mT)[:, *np.triu_indices(n_axes)]
