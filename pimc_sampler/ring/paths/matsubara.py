"""The continuous loop, cut to its lowest modes."""

import numpy as np
import pytensor.tensor as pt

from pimc_sampler.ring.paths.base import Path
from pimc_sampler.ring.terms import no_momenta
from pimc_sampler.springs import Springs, to_modes, wave_numbers


class Matsubara(Path):
    """The beads are the loop's values at equally spaced times. Each evaluation costs O(N²)."""

    name = "matsubara"
    code = 2
    error_powers = (1, 2)
    size_argument = "n_modes"
    # Enough to integrate a quartic potential exactly.
    points_per_bead = 4
    refusals = {
        "StagingLangevin": (
            "vars holds a MatsubaraPath, whose springs staging does not diagonalise. "
            "Use another step, such as NormalModeLangevin."
        ),
        **no_momenta("a MatsubaraPath"),
    }

    @staticmethod
    def spectrum(springs: Springs) -> np.ndarray:
        angles = np.pi * wave_numbers(springs.n_beads) / springs.n_beads
        return 2 * springs.bead_frequency * angles

    def points(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        n_modes = self.springs.n_beads
        fine = to_modes(np.eye(self.points_per_bead * n_modes))[:n_modes]
        interpolation = np.sqrt(self.points_per_bead) * fine.T @ to_modes(np.eye(n_modes))
        return self.placed(pt.tensordot(interpolation, beads, axes=1))

    def allowed_size(self, size: int) -> int:
        return size | 1
