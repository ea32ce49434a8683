"""A copper dimer at 100 K, with forces from ASE's EMT calculator. It needs the `ase` extra."""

import ase.io
import pymc as pm
from ase import Atoms
from ase.calculators.emt import EMT

import pimc_sampler as pimc


def main(draws: int = 100) -> None:
    atoms = Atoms("Cu2", [[0, 0, 0], [0, 0, 2.2]], calculator=EMT())
    with pm.Model():
        q = pimc.from_ase("q", atoms, temperature=100, n_beads=16)
        pimc.TotalEnergy("E", q)
        pimc.KineticEnergy("K", q)
        idata = pm.sample(draws, tune=min(draws, 200), step=pimc.PMMLangevin())

    print(pimc.thermal_average(idata, "E"))
    print(pimc.thermal_average(idata, "K"))
    ase.io.write("ring.extxyz", pimc.to_ase(idata, "q", atoms))


if __name__ == "__main__":
    main()
