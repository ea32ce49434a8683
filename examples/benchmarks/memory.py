"""The memory that each stated limit rests on, with every case in a process of its own."""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil
import pymc as pm
from ase.build import bulk

import pimc_sampler as pimc
from examples.pages import table


def _trap(x: Any) -> Any:
    return pm.math.sum(x**2) / 2


def _soft(r: Any) -> Any:
    return 4 * (r**-12 - r**-6)


def _lattice(n_atoms: int) -> tuple[np.ndarray, float]:
    side = int(np.ceil(n_atoms ** (1 / 3) - 1e-9))
    return 1.1 * np.indices([side] * 3).reshape(3, -1).T[:n_atoms], 1.1 * side


def ring(n_atoms: int, n_beads: int) -> Any:
    return pimc.RingPolymer("q", _trap, beta=1, n_beads=n_beads, bead_shape=(n_atoms, 3))


def batch(n_atoms: int, n_beads: int, surrogate: Any = False) -> Any:
    atoms = bulk("Cu", cubic=True).repeat((5, 5, n_atoms // 100))

    def springs(frames: list) -> tuple[np.ndarray, np.ndarray]:
        offsets = np.array([x.positions for x in frames]) - atoms.positions
        return 2.5 * np.sum(offsets**2, axis=(1, 2)), -5 * offsets

    settings = {"temperature": 300, "n_beads": n_beads, "surrogate": surrogate}
    return pimc.from_ase("q", atoms, batch=springs, **settings)


def fitted(n_atoms: int, n_beads: int) -> Any:
    return batch(n_atoms, n_beads, None)


def pairs(n_atoms: int, n_beads: int, in_box: bool = True, cutoff: float | None = None) -> Any:
    start, edge = _lattice(n_atoms)
    potential = pimc.pair_potential(_soft, box=edge if in_box else None, cutoff=cutoff)
    settings = {"beta": 2, "hbar": 0.1, "bead_shape": start.shape, "initval": start}
    return pimc.RingPolymer("q", potential, n_beads=n_beads, **settings)


def cluster(n_atoms: int, n_beads: int) -> Any:
    return pairs(n_atoms, n_beads, in_box=False)


def listed(n_atoms: int, n_beads: int) -> Any:
    return pairs(n_atoms, n_beads, cutoff=2.5)


def bosons(n_atoms: int, n_beads: int) -> Any:
    settings = {"beta": 1, "bead_shape": (n_atoms, 3), "statistics": "bose"}
    return pimc.RingPolymer("q", _trap, n_beads=n_beads, **settings)


def sample(build: Callable[..., Any], *size: int, draws: int = 0, **options: Any) -> Any:
    """With `draws` it keeps so many rings, in a checkpoint."""
    with pm.Model(), tempfile.TemporaryDirectory() as folder:
        q = build(*size)
        pimc.KineticEnergy("K", q), pimc.TotalEnergy("E", q)
        call = {"tune": 20, "draws": 8, "keep_beads": False, "chains": 1, "cores": 1}
        if draws:
            call |= {"draws": draws, "keep_beads": True, "checkpoint": folder}
        return pimc.run(pimc.PMMLangevin(), random_seed=1, progressbar=False, **call | options)


def _growth(case: str, n_atoms: int, n_beads: int) -> int:
    """The peak, over what the process held after a small run of the same kind."""
    sample(globals()[case], 100 if case in ("batch", "fitted") else 216, 2)
    held = psutil.Process().memory_info().rss
    sample(globals()[case], n_atoms, n_beads)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) - held


CASES = (
    ("ring", "a PyTensor potential", 2000, 128),
    ("batch", "a calculator", 2000, 128),
    ("fitted", "a calculator with fitted forces", 1000, 16),
    ("listed", "pairs within a cutoff", 2000, 32),
    ("cluster", "all pairs without a box", 216, 64),
    ("pairs", "all pairs in a box", 216, 128),
    ("pairs", "all pairs in a box", 700, 2),
    ("bosons", "bosons", 1500, 4),
)


def growths(cases: tuple = CASES) -> str:
    rows = []
    for case, label, n_atoms, n_beads in cases:
        command = [sys.executable, "-m", __spec__.name, case, str(n_atoms), str(n_beads)]
        grown = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()[-1])
        each = (grown / (3 * n_atoms * n_beads), grown / (n_atoms**2 / 2))
        rows.append([label, n_atoms, n_beads, f"{grown / 1e6:.0f}", *(f"{x:.0f}" for x in each)])
    return table(["system", "atoms", "N", "MB", "bytes a number", "bytes a pair"], rows)


if __name__ == "__main__":
    print(_growth(sys.argv[1], *map(int, sys.argv[2:])))
