"""Liquid water at 298 K and 1 bar, with quantum nuclei and with classical ones."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import constants

import pimc_sampler as pimc
from pimc_models import liquid_water

MILLI_EV = constants.milli / constants.value("Hartree energy in eV")
PAIRS = ("OO", "OH", "HH")


def build(n_beads: int, n_molecules: int) -> pm.Model:
    atoms = np.arange(3 * n_molecules)
    groups = {"O": atoms[atoms % 3 == 0], "H": atoms[atoms % 3 > 0]}
    with liquid_water.build(n_beads, n_molecules, pressure=liquid_water.BAR, tail=True) as model:
        q = model["q"]
        pm.Deterministic("density", n_molecules * liquid_water.ONE_A_BOHR3 / model["volume"])
        each = pimc.KineticEnergy("K by atom", q, per_atom=True)
        pm.Deterministic("K of H", each[groups["H"]].mean() / MILLI_EV)
        for pair in PAIRS:
            pimc.RadialDistribution(pair, q, species=[groups[x] for x in pair], n_bins=100)
    return model


def sample(draws: int, n_molecules: int, n_beads: int) -> dict[str, Any]:
    """A classical draw is cheap, so that run has more."""
    runs = {"quantum": (n_beads, draws), "classical": (1, 5 * draws)}
    return {
        label: pimc.run(
            pimc.PMMLangevin(model=build(beads, n_molecules)),
            draws=count,
            tune=count // 2,
            keep_beads=False,
        )
        for label, (beads, count) in runs.items()
    }


def main(draws: int = 1600, n_molecules: int = 64, n_beads: int = 32) -> None:
    figure, rows = plt.subplots(2, 3, figsize=(9, 5.6), layout="constrained")
    for label, idata in sample(draws, n_molecules, n_beads).items():
        density, kinetic = (pimc.thermal_average(idata, x) for x in ("density", "K of H"))
        print(f"{label}: {density} g/cm³, {kinetic} meV")
        for axes, pair in zip(rows[0], PAIRS, strict=True):
            distances = idata.posterior[f"{pair}_r"].values / liquid_water.ANGSTROM
            axes.plot(distances, pimc.thermal_average(idata, pair).mean, label=label)
            axes.set(xlabel="r / Å", ylabel=f"g(r) of {pair[0]} and {pair[1]}", ylim=(0, 3.6))
        draws_of_density = idata.posterior["density"].values.ravel()
        rows[1, 0].hist(draws_of_density, 30, density=True, histtype="step")
        for axes, result in zip(rows[1, 1:], (density, kinetic), strict=True):
            axes.errorbar([label], result.mean, 2 * result.mcse, fmt="o", capsize=4)
    rows[0, 0].legend()
    rows[1, 0].set(xlabel="density / g cm⁻³", ylabel="probability density")
    rows[1, 1].set(ylabel="mean density / g cm⁻³, ± 2 errors", xlim=(-0.7, 1.7))
    rows[1, 2].set(ylabel="kinetic energy of H / meV", xlim=(-0.7, 1.7), ylim=(0, None))
    figure.savefig("liquid_water.png", dpi=90)


if __name__ == "__main__":
    main()
