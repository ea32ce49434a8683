"""`converge`, beside the first release at its best Trotter bead count. It needs a git clone."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import pimc_sampler as pimc
from examples.pages import DOCS, table
from pimc_models import paper_1d

_RELEASE, _GOAL = "6c70919", 2e-4
_SCRIPT = """
import pimc_sampler as pimc
from models import paper_1d as system

limit, finite = (
    pimc.exact_average(system.potential, system.observable, beta=8, period=system.PERIOD, n_beads=n)
    for n in (None, {n_beads})
)
idata = pimc.run(
    pimc.PMMLangevin(model=system.build({n_beads})),
    draws=50_000, chains=1, random_seed=1, keep_beads=False, progressbar=False,
)
shrink = pimc.thermal_average(idata, "A").mcse ** 2 / ({goal} ** 2 - (finite - limit) ** 2)
print(idata.posterior.attrs["sampling_time"] * shrink)
"""


def _released_seconds(folder: Path, n_beads: int) -> float:
    command = [sys.executable, "-c", _SCRIPT.format(n_beads=n_beads, goal=_GOAL)]
    return float(subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout)


def race() -> str:
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=DOCS.parent)
        subprocess.run(["tar", "-x"], input=archive, cwd=scratch, check=True)
        theirs, n_beads = min((_released_seconds(Path(scratch), n), n) for n in (384, 512))
    results = [
        pimc.converge(
            paper_1d.build, "A", error=_GOAL, cores=1, random_seed=seed, progressbar=False
        )
        for seed in range(5)
    ]
    ours, beads = np.median([(x.sampling_seconds, x.n_beads) for x in results], axis=0)
    rows = [[f"commit {_RELEASE}", n_beads, f"{theirs:.1f}", 1]]
    rows.append(["`converge`", f"{beads:.0f}", f"{ours:.1f}", f"{ours / theirs:.2f}"])
    return table(["method", "N", "sampling / s", "ratio"], rows)
