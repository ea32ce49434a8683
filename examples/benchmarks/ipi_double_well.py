"""The 1D example as a potential that i-PI loads from this file. Each axis is a copy of it."""

import numpy as np
from ipi.pes.dummy import Dummy_driver

__DRIVER_NAME__ = "double_well"
__DRIVER_CLASS__ = "DoubleWell"


class DoubleWell(Dummy_driver):
    def compute(self, cell, pos):
        """i-PI hands over all beads at once, which is its fastest way."""
        x = np.array(pos)
        doubled = 2 * (x - 0.1)
        energies = np.sum(10 - 10 * np.cos(x) + 5 * np.cos(doubled), axis=(1, 2))
        forces = 10 * (np.sin(doubled) - np.sin(x))
        return [(*bead, np.zeros((3, 3)), "") for bead in zip(energies, forces, strict=True)]
