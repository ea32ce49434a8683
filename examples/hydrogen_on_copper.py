"""A hydrogen atom in a hollow of Cu(111), with the lower layer fixed. Forces come from EMT."""

import ase.io
import pymc as pm
from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import BFGS

import pimc_sampler as pimc


def main(draws: int = 500, n_beads: int = 16) -> None:
    slab = fcc111("Cu", (2, 2, 2), vacuum=6.0)
    add_adsorbate(slab, "H", 1.0, "fcc")
    slab.set_constraint(FixAtoms(mask=slab.get_tags() == 2))
    slab.calc = EMT()
    BFGS(slab, logfile=None).run(fmax=0.05)

    with pm.Model():
        q = pimc.from_ase("q", slab, temperature=300, n_beads=n_beads)
        pimc.KineticEnergy("K", q, per_atom=True)
        pimc.Observable("height", q, lambda x: x[-1, 2] - x[4:8, 2].mean())
        idata = pimc.run(pimc.PMMLangevin(), draws=draws, tune=min(draws, 200))

    kinetic = pimc.thermal_average(idata, "K")
    print(f"K of H = {kinetic.mean[-1]:.4f} ± {kinetic.mcse[-1]:.4f} eV; classically 0.0388")
    print("K of the fixed atoms:", kinetic.mean[:4])
    print(pimc.thermal_average(idata, "height"))
    ase.io.write("ring.extxyz", pimc.to_ase(idata, "q", slab))


if __name__ == "__main__":
    main()
