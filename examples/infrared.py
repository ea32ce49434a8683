"""The infrared spectrum of a water molecule on GFN2-xTB, with classical nuclei and quantum ones."""

import matplotlib.pyplot as plt
import pymc as pm
from ase.build import molecule
from tblite.ase import TBLite

import pimc_sampler as pimc


def main(n_beads: int = 16, resolution: float = 150, error: float = 0.15) -> None:
    figure, axes = plt.subplots(figsize=(6.3, 3.8), layout="constrained")
    for label, beads in ("classical", 1), ("quantum (TRPMD)", n_beads):
        atoms = molecule("H2O", calculator=TBLite(method="GFN2-xTB", verbosity=0))
        with pm.Model():
            q = pimc.from_ase("q", atoms, temperature=300, n_beads=beads)
        # The learnt model drives the trajectories, and xTB gives the dipole along them.
        spectrum = pimc.vibrational_spectrum(
            q,
            resolution=resolution,
            dipole="calculator",
            error=error,
            forces="cheap",
            random_seed=1,
        )
        print(f"{label}: {spectrum}")
        low, high = (spectrum.mean + x * spectrum.error for x in (-2, 2))
        axes.plot(spectrum.frequencies, spectrum.mean, label=label)
        axes.fill_between(spectrum.frequencies, low, high, alpha=0.3)
    axes.set(xlabel="wavenumber / cm⁻¹", ylabel="intensity / km mol⁻¹ per cm⁻¹", ylim=(0, None))
    axes.legend()
    figure.savefig("infrared.png", dpi=110)


if __name__ == "__main__":
    main()
