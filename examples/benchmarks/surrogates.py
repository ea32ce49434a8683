"""The costly calls that a surrogate saves, on a stiff molecule of three atoms."""

from typing import Any

import numpy as np
import pymc as pm
from ase import Atoms
from ase.calculators.calculator import Calculator

import pimc_sampler as pimc
from examples.benchmarks.rivals import quietly_averaged
from examples.pages import table


class _Morse(Calculator):
    """A curve like that of O-H between all pairs, with its depth times `depth`."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, depth: float = 1.0) -> None:
        super().__init__()
        self.depth = 4.6 * depth
        self.n_calls = 0

    def get_property(self, name: str, atoms: Any = None, allow_calculation: bool = True) -> Any:
        gaps = atoms.positions[:, None] - atoms.positions
        r = np.linalg.norm(gaps, axis=2) + 0.96 * np.eye(len(atoms))
        decay = np.exp(-2.2 * (r - 0.96))
        if name == "energy":
            return self.depth * np.sum((1 - decay) ** 2) / 2
        self.n_calls += 1
        return -np.sum((4.4 * self.depth * decay * (1 - decay) / r)[:, :, None] * gaps, axis=1)


def savings(draws: int) -> str:
    atoms = Atoms("OH2", 0.96 * np.array([[0, 0, 0], [1, 0, 0], [0.5, 0.866, 0]]))
    rows = []
    for label, depth in (
        ("none", None),
        ("2% too soft", 0.98),
        ("10% too soft", 0.9),
        ("half as stiff", 0.5),
    ):
        true = _Morse()
        cheap = depth and _Morse(depth)
        with pm.Model():
            q = pimc.from_ase(
                "q", atoms, temperature=300, n_beads=16, calculator=true, surrogate=cheap
            )
            pimc.KineticEnergy("K", q)
            idata = pimc.run(
                pimc.PMMLangevin(),
                draws=draws,
                tune=draws // 4,
                cores=1,
                random_seed=1,
                progressbar=False,
            )
        result = quietly_averaged(idata, "K")
        calls = true.n_calls / 16
        per_call = 1000 * result.ess / calls
        rows.append(
            [label, f"{result.mean:.4f} ± {result.mcse:.4f}", f"{calls / (2.5 * draws):.1f}"]
            + [f"{per_call:.0f}", f"{per_call * result.gain:.0f}"]
        )
    return table(["surrogate", "K / eV", "costly calls a draw", "ESS", "given"], rows)
