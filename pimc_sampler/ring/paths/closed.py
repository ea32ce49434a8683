"""A closed necklace of harmonic springs."""

import pytensor.tensor as pt

from pimc_sampler.ring.paths.base import Path


class Closed(Path):
    """Each link has the action m |q_j - q_{j+1}|² / (2 β_N ħ²)."""

    def spring_action(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        springs = self.springs
        successors = pt.concatenate([beads[1:], beads[:1]])
        half_inertia = 0.5 * springs.beta_n * springs.mass
        return half_inertia * springs.bead_frequency**2 * (successors - beads) ** 2
