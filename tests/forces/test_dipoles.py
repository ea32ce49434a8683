"""A calculator's dipole is continuous where an atom crosses a face of the cell."""

import numpy as np
import pymc as pm
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.calculator import Calculator

import pimc_sampler as pimc
from pimc_sampler.forces.calculators.properties import PropertyOp
from pimc_sampler.ring.variables import ring_of

CHARGES = np.array([-0.8, 0.4, 0.4])


class Wrapping(Calculator):
    """Point charges, in the cell around `centre`, or as they are if that is None."""

    def __init__(self, centre, gives_charges, factor=1.0):
        super().__init__()
        self.centre, self.factor = centre, factor
        self.implemented_properties = ["energy", "forces", "dipole"] + ["charges"] * gives_charges

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        x = (
            atoms.positions
            if self.centre is None
            else atoms.get_positions(True, center=self.centre)
        )
        charges = np.resize(CHARGES, len(atoms))
        found = {"energy": 0.0, "forces": 0 * x, "dipole": self.factor * charges @ x}
        found["charges"] = charges
        self.results = {name: found[name] for name in self.implemented_properties}


def dipoles_of(atoms, calculator, shifts):
    with pm.Model():
        q = pimc.from_ase("q", atoms, temperature=300, n_beads=1, calculator=calculator)
    ring = ring_of(q)
    op = PropertyOp("property", "dipole", ring.forces, ring.closed_start)
    return op.at(ring.closed_start + np.array(shifts)[:, None])


def water():
    atoms = molecule("H2O", cell=[9, 9, 9], pbc=True)
    atoms.rotate(40, (1, 2, 3))
    return atoms


SHIFTS = [[0, 0, 0], [4.5, 4.5, 4.5], [0.3, 8.8, 4.4], [-20.0, 2.0, 9.1]]


@pytest.mark.parametrize("gives_charges", [False, True])
@pytest.mark.parametrize("centre", [None, 0.0, 0.5])
def test_a_molecule_has_one_dipole_anywhere(centre, gives_charges):
    found = dipoles_of(water(), Wrapping(centre, gives_charges), SHIFTS)
    np.testing.assert_allclose(found, [CHARGES @ water().positions] * len(SHIFTS), atol=1e-9)


def test_a_liquid_needs_charges():
    liquid = water()
    liquid.cell = [3.1] * 3
    liquid = liquid.repeat((27, 1, 1))
    found = dipoles_of(liquid, Wrapping(0.5, True), SHIFTS)
    np.testing.assert_allclose(found, [27 * CHARGES @ water().positions] * len(SHIFTS), atol=1e-8)
    with pytest.raises(ValueError, match="dipole jumps"):
        dipoles_of(liquid, Wrapping(0.5, False), SHIFTS)


def test_xtb_near_a_face():
    from tblite.ase import TBLite

    found = dipoles_of(water(), TBLite(verbosity=0), SHIFTS)
    assert np.ptp(found, axis=0).max() < 2e-3 and 0.4 < np.linalg.norm(found[0]) < 0.55


def test_exact_zeros_are_refused_but_a_symmetric_start_is_not():
    with pytest.raises(ValueError, match="exact zeros"):
        dipoles_of(water(), Wrapping(None, False, 0.0), SHIFTS)
    linear = Atoms("COO", [[0, 0, 0], [1, 0, 0], [-1, 0, 0]])
    assert not dipoles_of(linear, Wrapping(None, False), SHIFTS[:1]).any()
