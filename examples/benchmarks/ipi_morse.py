"""The Morse OH as a potential that i-PI loads from this file. Each axis is a copy of it."""

import numpy as np
from ipi.pes.dummy import Dummy_driver

from pimc_models.morse_oh import BOND_LENGTH, DEPTH, STEEPNESS

__DRIVER_NAME__ = "morse_oh"
__DRIVER_CLASS__ = "MorseOH"


class MorseOH(Dummy_driver):
    def compute(self, cell, pos):
        decay = np.exp(-STEEPNESS * (np.array(pos) - BOND_LENGTH))
        energies = np.sum(DEPTH * (1 - decay) ** 2, axis=(1, 2))
        forces = -2 * DEPTH * STEEPNESS * decay * (1 - decay)
        return [(*bead, np.zeros((3, 3)), "") for bead in zip(energies, forces, strict=True)]
