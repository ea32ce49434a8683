"""Fit a bond's Morse curve to the measured lengths and spreads of O-H and O-D.

The "measurements" are exact values for a known curve, so the fit can be checked. The rings are
sampled once, on a first guess, and NUTS then reweights them.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

# In eV, Å and amu.
DEPTH = 5.1
TRUE = {"length": 0.970, "steepness": 2.19}
GUESS = {"length": 0.965, "steepness": 2.05}
REDUCED_MASSES = {"OH": 0.948, "OD": 1.789}
CONDITIONS = {"temperature": 600, "units": "ase", "n_beads": 64}
# The errors of the measured mean length, and of the mean square about 1 Å.
NOISE = np.array([1e-3, 1e-4])


def morse(length, steepness):
    return lambda r: DEPTH * (1 - pt.exp(-steepness * (r - length))) ** 2


def moments(r):
    return pt.stack([r, (r - 1) ** 2])


def measured(mass: float) -> np.ndarray:
    return pimc.exact_average(morse(**TRUE), moments, mass=mass, interval=(0.5, 1.8), **CONDITIONS)


def sampled(mass: float):
    with pm.Model():
        pimc.RingPolymer("q", morse(**GUESS), mass=mass, initval=GUESS["length"], **CONDITIONS)
        return pimc.run(pimc.PMMLangevin(), draws=1000, chains=2, cores=1, progressbar=False)


def main(draws: int = 500) -> None:
    stored = {bond: sampled(mass) for bond, mass in REDUCED_MASSES.items()}
    data = {bond: measured(mass) for bond, mass in REDUCED_MASSES.items()}
    with pm.Model():
        potential = morse(pm.Normal("length", 0.965, 0.01), pm.Normal("steepness", 2.1, 0.2))
        for bond, idata in stored.items():
            mean, error = pimc.reweighted_average(idata, potential, moments, with_error=True)
            pm.Normal(bond, mean, pt.sqrt(NOISE**2 + error**2), observed=data[bond])
        # By default PyMC would shift each start by up to 1 Å, far beyond the stored rings.
        options = {"init": "adapt_diag", "nuts_sampler": "pymc", "progressbar": False}
        fit = pm.sample(draws, tune=draws, chains=2, **options)
    for name, truth in TRUE.items():
        values = fit.posterior[name].values
        print(f"{name} = {values.mean():.4f} ± {values.std():.4f}, and truly {truth}")


if __name__ == "__main__":
    main()
