"""The equilibrium constant of H₂ + D₂ ⇌ 2 HD against temperature. Classically it is 4."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

H, D = 1822.888486 * np.array([1.00782503, 2.01410178])


def morse(x: pt.TensorVariable) -> pt.TensorVariable:
    r = pt.sqrt(pt.sum((x[1] - x[0]) ** 2))
    return 0.1745 * (1 - pt.exp(-1.0282 * (r - 1.4011))) ** 2


def effects(temperature: float, **options: Any) -> list[Any]:
    """Those from H₂ to HD, and to D₂."""
    with pm.Model():
        q = pimc.RingPolymer(
            "q",
            morse,
            temperature=temperature,
            units="atomic",
            mass=H,
            bead_shape=(2, 3),
            n_beads=128 if temperature < 600 else 64,
            initval=[[0, 0, 0], [0, 0, 1.4]],
        )
    return [pimc.isotope_effect(q, mass, **options) for mass in ([H, D], [D, D])]


def main(draws: int = 20_000, temperatures: Sequence[float] = (300, 500, 1000)) -> None:
    constants = []
    for temperature in temperatures:
        hd, d2 = effects(temperature, draws=draws, progressbar=False)
        # The 4 comes from the symmetry of H₂ and D₂. The bead errors are taken off.
        constant = 4 * np.exp(2 * (hd.mean - hd.bead_error) - (d2.mean - d2.bead_error))
        constants.append((constant, constant * np.hypot(2 * hd.error, d2.error)))
        print(f"at {temperature} K, constant = {constant:.4f} ± {constants[-1][1]:.4f}")
    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    axes.errorbar(temperatures, *np.transpose(constants), fmt="o-")
    axes.axhline(4, color="grey", linestyle="--")
    axes.set(xlabel="temperature / K", ylabel="[HD]² / [H₂][D₂]")
    figure.savefig("hydrogen_exchange.png", dpi=90)


if __name__ == "__main__":
    main()
