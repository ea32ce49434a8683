"""The barrier to proton transfer in malonaldehyde on GFN2-xTB: classical, with D, and with H."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from ase import Atoms
from ase.optimize import BFGS
from tblite.ase import TBLite

import pimc_sampler as pimc

# In Å. The sixth atom is the proton, between the first and the fifth.
START = Atoms(
    "OCCCOH4",
    np.transpose(
        [
            [1.29, 1.24, 0.0, -1.19, -1.28, -0.33, 2.21, 0.0, -2.16],
            [-0.95, 0.37, 1.1, 0.41, -0.9, -1.24, 0.9, 2.18, 0.91],
            [0.0] * 9,
        ]
    ),
)
INTERVAL = (-1.0, 1.0)
WELL = 0.7


def transfer(x: Any) -> Any:
    """The difference of the proton's distances to the two oxygens."""
    return pt.linalg.norm(x[5] - x[4]) - pt.linalg.norm(x[5] - x[0])


def main(n_beads: int = 16, error: float | None = None) -> None:
    atoms = START.copy()
    atoms.calc = TBLite(method="GFN2-xTB", verbosity=0)
    BFGS(atoms, logfile=None).run(fmax=0.02)
    profiles = {}
    for label, beads, mass in (
        ("classical", 1, 1.008),
        ("D", n_beads, 2.014),
        ("H", n_beads, 1.008),
    ):
        atoms[5].mass = mass
        with pm.Model():
            q = pimc.from_ase("q", atoms, temperature=300, n_beads=beads)
        profile = pimc.free_energy_profile(
            q, transfer, interval=INTERVAL, error=error, random_seed=1
        )
        print(f"{label}: {profile.difference(-WELL, 0.0)}, from {profile.calls} calls")
        profiles[label] = profile
    figure = pimc.plot_profile(profiles)
    figure.axes[0].set_xlabel("difference of the O-H distances / Å")
    figure.savefig("malonaldehyde.png", dpi=110)


if __name__ == "__main__":
    main()
