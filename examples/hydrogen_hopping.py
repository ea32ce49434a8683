"""The rate at which hydrogen hops between hollows of a metal surface, down to 50 K.

The model has the spacing of Ni(100), and about its barrier. The atom's vibration off the surface
stiffens on the bridge between two hollows, and oscillators take up its energy, as the metal would.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from ase import units

import pimc_sampler as pimc

# In Å, eV and amu. Frequencies are in the unit that follows: 1 is 64.7 meV for ħω.
SPACING = 2.49
BARRIER = 0.16
MASS = 1.008
_UPRIGHT = (1.2, 1.5)
_FRICTION = 0.5
_BATH = -0.7 * np.log((np.arange(12) + 0.5) / 12)
_SHIFTS = np.sqrt(2 * _FRICTION * 0.7 / (12 * np.pi)) / _BATH


def potential(x: Any) -> Any:
    """The first two coordinates are the atom's, along the hop and off the surface."""
    on_bridge = pt.sin(np.pi * x[0] / SPACING) ** 2
    upright = (_UPRIGHT[0] + (_UPRIGHT[1] - _UPRIGHT[0]) * on_bridge) * x[1]
    bath = _BATH * (x[2:] - _SHIFTS * x[0])
    return BARRIER * on_bridge + MASS * (upright**2 + pt.sum(bath**2)) / 2


def rate(temperature: float, n_beads: int, error: float) -> Any:
    with pm.Model():
        settings = {"units": "ase", "mass": MASS, "bead_shape": (2 + len(_BATH),)}
        q = pimc.RingPolymer("q", potential, temperature=temperature, n_beads=n_beads, **settings)
    interval = (-0.35 * SPACING, 1.35 * SPACING)
    return pimc.reaction_rate(q, lambda x: x[0], interval=interval, error=error, random_seed=1)


def main(temperatures: Sequence[float] = (250, 150, 100, 75, 60, 50), error: float = 0.2) -> None:
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for label, chosen in (("classical", temperatures[::2]), ("quantum", temperatures)):
        rates = []
        for temperature in chosen:
            n_beads = 1 if label == "classical" else 8 * round(400 / temperature)
            rates.append(found := rate(temperature, n_beads, error))
            print(
                f"{label}, {temperature} K: k = {found.mean:.3g} ± {found.error:.2g} {found.unit}"
            )
        means, errors = np.transpose([(x.mean, x.error) for x in rates])
        axes.errorbar(1000 / np.array(chosen), means, errors, fmt="o-", label=label)
    # Below this temperature, a ring on the barrier stretches down both its sides.
    frequency = np.pi / SPACING * np.sqrt(2 * BARRIER / MASS) * units.second
    crossover = units._hbar * frequency / (2 * np.pi * units._k)
    axes.axvline(1000 / crossover, color="0.6", linestyle=":", label="tunnelling sets in")
    axes.set(yscale="log", xlabel="1000 K / T", ylabel="hops to one side / s")
    axes.legend()
    figure.savefig("hydrogen_hopping.png", dpi=110)


if __name__ == "__main__":
    main()
