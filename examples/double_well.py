"""A proton in a tilted double well: the share in the upper well, from 50 to 500 K.

The barrier is 0.5 eV, which is 12 to 116 kT, so the chains change wells only by jumps.
"""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

PROTON = {"units": "ase", "mass": 1.00728}


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    """In eV, with wells at ±0.6 Å that differ by 12 meV."""
    return 0.5 * ((x / 0.6) ** 2 - 1) ** 2 + 0.01 * x


def in_upper_well(x: pt.TensorVariable) -> pt.TensorVariable:
    return pt.sigmoid(x / 0.05)


def exact(temperature: float) -> float:
    return pimc.exact_average(
        potential, in_upper_well, temperature=temperature, interval=(-1.3, 1.3), **PROTON
    )


def sampled(temperature: float, draws: int) -> pimc.ThermalAverage:
    with pm.Model():
        q = pimc.RingPolymer("q", potential, temperature=temperature, n_beads=256, **PROTON)
        pimc.Observable("upper", q, in_upper_well)
        idata = pimc.run(pimc.PMMLangevin(), draws=draws, keep_beads=False, progressbar=False)
    return pimc.thermal_average(idata, "upper")


def main(draws: int = 5000, temperatures: Sequence[float] = (50, 75, 100, 150, 250, 500)) -> None:
    results = [sampled(temperature, draws) for temperature in temperatures]
    for temperature, result in zip(temperatures, results, strict=True):
        print(f"{temperature} K: {result}, exact {exact(temperature):.4f}")
    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    fine = np.geomspace(50, 500, 25)
    axes.plot(fine, [exact(temperature) for temperature in fine], label="exact")
    means, errors = zip(*((x.mean, 2 * x.mcse) for x in results), strict=True)
    axes.errorbar(temperatures, means, errors, fmt="o", label="sampled, ± 2 errors")
    axes.set(xlabel="temperature / K", ylabel="share in the upper well")
    axes.legend()
    figure.savefig("double_well.png", dpi=90)


if __name__ == "__main__":
    main()
