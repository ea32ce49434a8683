"""A closed necklace of harmonic springs."""

import pytensor.tensor as pt

from pimc_sampler.ring.paths.base import Path


class Closed(Path):
    """A closed path, each of whose links has the action m |q_j - q_{j+1}|² / (2 β_N ħ²)."""

    def spring_action(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        successors = pt.concatenate([beads[1:], beads[:1]])
        return self.link_stiffness * (successors - beads) ** 2
