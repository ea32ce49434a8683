"""32 ideal bosons in a trap, through their condensation. Units are those of the trap."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc


def trap(count: int, temperature: float, n_beads: int) -> pm.Model:
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: pt.sum(x**2) / 2,
            temperature=temperature,
            n_beads=n_beads,
            bead_shape=(count, 3),
            statistics="bose",
        )
        pimc.TotalEnergy("E", q)
    return model


def exact(count: int, temperature: float) -> tuple[float, float]:
    """The energy and the share in the ground state, by the recursion over cycles."""
    k = np.arange(1, count + 1)
    cycles = (-np.expm1(-k / temperature)) ** -3.0
    energies = 1.5 * k / np.tanh(k / temperature / 2)
    weights = [1.0]
    totals = [0.0]
    for n in k:
        terms = cycles[:n] * weights[::-1] / n
        totals.append(terms @ (energies[:n] + totals[::-1]) / terms.sum())
        weights.append(terms.sum())
    return totals[-1], sum(weights[:-1]) / weights[-1] / count


def main(draws: int = 3000, temperatures: Sequence[float] = (1, 1.5, 2, 2.5, 3, 4)) -> None:
    count = 32
    results = []
    for temperature in temperatures:
        step = pimc.PMMLangevin(model=trap(count, temperature, 16))
        idata = pimc.run(step, draws=draws, keep_beads=False, progressbar=False)
        results.append(pimc.thermal_average(idata, "E"))
        print(f"kT = {temperature}: {results[-1]}, exact {exact(count, temperature)[0]:.2f}")
    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    fine = np.linspace(0.5, 4.2, 60)
    energies, shares = np.transpose([exact(count, temperature) for temperature in fine])
    axes.plot(fine, 1.5 / np.tanh(0.5 / fine), "--", color="grey", label="distinguishable")
    axes.plot(fine, energies / count, label="bosons, exact")
    means, errors = np.transpose([(x.mean, 2 * x.mcse) for x in results]) / count
    axes.errorbar(temperatures, means, errors, fmt="o", label="sampled, ± 2 errors")
    axes.set(xlabel="kT / ħω", ylabel="energy per particle / ħω")
    axes.legend(loc="upper center")
    right = axes.twinx()
    right.fill_between(fine, shares, alpha=0.12)
    right.set(ylabel="exact share in the ground state (shaded)", ylim=(0, 1))
    figure.savefig("bosons.png", dpi=90)


if __name__ == "__main__":
    main()
