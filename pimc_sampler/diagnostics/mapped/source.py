"""The reference that a chain's mapped estimators use: warm-up's, or else a molecule's own."""

import math

import numpy as np

from pimc_sampler._saved import Saved
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.distances import MOST_ATOMS
from pimc_sampler.diagnostics.mapped.molecule import MolecularReference
from pimc_sampler.diagnostics.mapped.rings import NormalRings
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.estimators.recording import estimators_on, recipes_of
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.normal_modes import NormalModes
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.springs import from_modes

# A molecule's normal modes are found at every draw, which for more atoms outweighs a force field.
_MOST_IN_A_MOLECULE = 100
# Its few force constants are fitted to every so many draws of warm-up between these two.
_EVERY = 4
_FIRST = 20
_LAST = 300
# A reference that leaves more of the squared force would gain less than its normal modes cost.
_MOST_UNEXPLAINED = 0.3
# About the forces of a draw whose number of them is not planned.
_USUAL_FORCES = 12


class ReferenceSource(Recorder):
    """Draws are put in normal coordinates here, for the recorders that map estimators."""

    name = "molecular_reference"

    def __init__(self, setup: Setup) -> None:
        self.blanks = {}
        self._springs = springs = setup.springs
        ring = setup.ring
        is_atomic = len(springs.bead_shape) == 2 and springs.bead_shape[1] == 3
        is_molecule = is_atomic and MOST_ATOMS < len(springs.mass) <= _MOST_IN_A_MOLECULE
        is_molecule &= springs.n_beads > 1 and not (ring and ring.cell)
        kinds = {recipe.kind for recipe in recipes_of(setup.model, setup.q).values()}
        is_molecule &= bool(kinds & {"kinetic", "potential", "total"})
        self._molecule = MolecularReference(springs) if is_molecule else None
        # Those of the centroid where the reference was fitted. None if there is no reference.
        self.modes: NormalModes | None = None
        self.unexplained = 1.0

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        has_estimators = bool(estimators_on(setup.model, setup.q))
        if not has_estimators or setup.options.get("is_biased"):
            return False
        return setup.target.is_continuous_within_cutoffs and not (
            setup.ring and setup.ring.path.parity
        )

    def parts(self) -> dict[str, Saved]:
        return {"fit": self._molecule} if self._molecule else {}

    def reset(self) -> None:
        if self._molecule:
            self._molecule.reset()

    def record(self, block: Block) -> None:
        for index in block.every(_EVERY) if block.tuning and self._molecule else []:
            if self._molecule and _FIRST <= block.first + index < _LAST:
                self._molecule.observe(block.modes[index], block.force[index])

    def end_warmup(self, geometry: Geometry) -> None:
        self.modes = None
        self._turning = None
        width = self._springs.mass.size
        if (fixed := geometry.reference) and fixed.modes:
            self.modes = fixed.modes
            self.unexplained = fixed.unexplained
            self.centres = fixed.centres
            self.is_held = fixed.is_held
        elif self._molecule and (left := self._molecule.fit()) < _MOST_UNEXPLAINED:
            self._turning = self._molecule
            self.modes = self._molecule.at(self._molecule.centroid[None])
            self.unexplained = left
            self.centres = np.zeros((1, width))
            self.is_held = np.zeros(width, dtype=bool)

    def serves(self, block: Block) -> bool:
        """Tell whether to map these draws. Surrogate transitions have a correction of their own."""
        return not (block.tuning or self.modes is None or block.sampled.is_nested)

    def rings(self, modes: np.ndarray, force: np.ndarray) -> NormalRings:
        """Put rings in normal coordinates, with one in each row of `modes` and of `force`."""
        assert self.modes is not None
        modes, force = (x.reshape(len(x), self._springs.n_beads, -1) for x in (modes, force))
        normal = self._turning.at(modes[:, 0]) if self._turning else self.modes
        return NormalRings(self._springs, normal, modes, force, self.centres, self.is_held)


def affordable_period(block: Block, n_forces: int, share: float) -> int:
    """Give the draws between measurements of `n_forces`, which may add that share of forces."""
    usual = block.sampled.planned_gradients or _USUAL_FORCES
    return math.ceil(n_forces / (share * usual))


def logp_changes(block: Block, index: int, moves: list[np.ndarray]) -> np.ndarray:
    """Find how some moves of a draw's modes change its log density without the springs."""
    probe = block.probe_at(index)
    beads = block.beads[index]
    changes = np.full(len(moves), -np.inf)
    for number, move in enumerate(from_modes(np.array(moves), axis=1)):
        if probe.logp_at(beads + move.reshape(beads.shape)) > -np.inf:
            changes[number] = probe.rest_logp - block.log["rest_logp"][index]
    block.charge(index, len(moves))
    return changes
