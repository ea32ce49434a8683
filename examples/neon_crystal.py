"""The lattice constant of solid neon against temperature: two isotopes, and classical atoms."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import constants

import pimc_sampler as pimc
from pimc_models import neon

# The Lennard-Jones parameters, in eV and Å, and the lattice constant to start from.
EPSILON = 36.8 * constants.k / constants.e
SIGMA = 2.789
START = 4.45
# In amu. Classical averages are the same for any mass.
MASSES = {"classical": 19.992, "Ne-20": 19.992, "Ne-22": 21.991}
# Beads times kelvin. Holding it fixed gives every temperature about the same bead error.
BEAD_KELVIN = 240


def crystal(mass: float, temperature: float, n_beads: int, n_cells: int = 3) -> pm.Model:
    edge = n_cells * START
    sites = neon.lattice(n_cells) * edge / neon.box_edge(4 * n_cells**3)
    pairs = pimc.pair_potential(
        lambda r: EPSILON * neon.lennard_jones(r / SIGMA), box=edge, cutoff=edge / 2, tail=True
    )
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            pairs,
            temperature=temperature,
            units="ase",
            mass=mass,
            n_beads=n_beads,
            bead_shape=sites.shape,
            initval=sites,
            pressure=0.0,
        )
        pm.Deterministic("a", pt.power(pimc.Volume("volume", q), 1 / 3) / n_cells)
    return model


def main(draws: int = 500, temperatures: Sequence[float] = (4, 8, 12, 16, 20)) -> None:
    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for label, mass in MASSES.items():
        results = []
        for temperature in temperatures:
            n_beads = 1 if label == "classical" else round(BEAD_KELVIN / temperature)
            step = pimc.PMMLangevin(model=crystal(mass, temperature, n_beads))
            idata = pimc.run(step, draws=draws, tune=200, keep_beads=False, progressbar=False)
            results.append(pimc.thermal_average(idata, "a"))
            print(f"{label} at {temperature} K: {results[-1]} Å")
        means, errors = np.transpose([(x.mean, 2 * x.mcse) for x in results])
        axes.errorbar(temperatures, means, errors, fmt="o-", markersize=3, label=label)
    axes.set(xlabel="temperature / K", ylabel="lattice constant / Å, ± 2 errors", xlim=(0, None))
    axes.legend()
    figure.savefig("neon_crystal.png", dpi=90)


if __name__ == "__main__":
    main()
