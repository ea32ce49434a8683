"""Liquid q-TIP4P/F water as an OpenMM `System`, and its quantum kinetic energy."""

import itertools
from typing import Any

import numpy as np
import openmm
import pymc as pm
from scipy import constants

import pimc_sampler as pimc
from pimc_models import liquid_water, water

# In kJ/mol, nm and amu.
HARTREE = constants.value("Hartree energy") * constants.N_A / 1e3
BOHR = constants.value("Bohr radius") / constants.nano
MASSES = [*(water.MASSES * constants.m_e / constants.m_u), 0.0]


def system_of(n_molecules: int, tolerance: float = 5e-4) -> Any:
    """The particles are O, H, H and the site of the negative charge. `tolerance` is PME's."""
    system = openmm.System()
    edge = BOHR * liquid_water.box_edge(n_molecules)
    system.setDefaultPeriodicBoxVectors(*np.diag([edge] * 3))
    between = openmm.NonbondedForce()
    bends = openmm.HarmonicAngleForce()
    between.setNonbondedMethod(openmm.NonbondedForce.PME)
    between.setCutoffDistance(min(BOHR * liquid_water.CUTOFF, edge / 2.01))
    between.setEwaldErrorTolerance(tolerance)
    between.setUseDispersionCorrection(False)
    bonds = openmm.CustomBondForce(
        f"{0.185 * HARTREE} * y^2 * (1 - y + 7 * y^2 / 12);"
        f"y = 1.21 * (r / {BOHR} - {water.BOND_LENGTH})"
    )
    for _ in range(n_molecules):
        *atoms, site = map(system.addParticle, MASSES)
        system.setVirtualSite(site, openmm.ThreeParticleAverageSite(*atoms, *water.SITE_WEIGHTS[0]))
        between.addParticle(0.0, BOHR * water.SIGMA, HARTREE * water.EPSILON)
        for charge in water.CHARGES[[1, 2, 0]]:
            between.addParticle(charge, 1.0, 0.0)
        for pair in itertools.combinations([*atoms, site], 2):
            between.addException(*pair, 0.0, 1.0, 0.0)
        for hydrogen in atoms[1:]:
            bonds.addBond(atoms[0], hydrogen)
        bends.addAngle(atoms[1], atoms[0], atoms[2], water.ANGLE, 2 * 0.07 * HARTREE)
    for force in (between, bonds, bends):
        system.addForce(force)
    return system


def main(draws: int = 300, n_molecules: int = 32, n_beads: int = 32) -> None:
    positions = BOHR * liquid_water.structure(n_molecules)
    with pm.Model():
        q = pimc.from_openmm(
            "q", system_of(n_molecules), positions, temperature=298, n_beads=n_beads
        )
        pimc.KineticEnergy("K", q)
        idata = pimc.run(pimc.PMMLangevin(), draws=draws, tune=draws, keep_beads=False)
    print(pimc.thermal_average(idata, "K"))


if __name__ == "__main__":
    main()
