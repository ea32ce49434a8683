"""The fourth-order action, and liquid neon."""

import resource
import sys

import numpy as np

import pimc_sampler as pimc
from examples.benchmarks.rivals import quietly_averaged
from examples.pages import table
from pimc_models import neon, paper_1d

_GOAL = 2e-4


def actions(draws: int) -> str:
    """The time after which the root-mean-square error, bias included, is down to the goal."""

    def exact(n_beads: int | None, action: str = "trotter") -> float:
        return pimc.exact_average(
            paper_1d.potential,
            paper_1d.observable,
            beta=paper_1d.BETA,
            period=paper_1d.PERIOD,
            n_beads=n_beads,
            action=action,
        )

    rows = []
    for action, sizes in {"trotter": (128, 256, 384, 512), "suzuki_chin": (32, 64, 128)}.items():
        for n_beads in sizes:
            bias = exact(n_beads, action) - exact(None)
            needed = "never"
            if abs(bias) < _GOAL:
                step = pimc.PMMLangevin(model=paper_1d.build(n_beads, action))
                idata = pimc.run(
                    step, draws=draws, chains=1, random_seed=1, keep_beads=False, progressbar=False
                )
                shrink = quietly_averaged(idata, "A").mcse ** 2 / (_GOAL**2 - bias**2)
                needed = f"{idata.posterior.attrs['sampling_time'] * shrink:.1f}"
            rows.append([action, n_beads, f"{bias:.1e}", needed])
    return table(["action", "N", "bias", "time to reach 2e-4 / s"], rows)


def liquid(draws: int, n_cells: int) -> str:
    model = neon.build(8, n_cells)
    n_atoms = 4 * n_cells**3
    rows = []
    steps = {"PMMLangevin": pimc.PMMLangevin(model=model)}
    for step_size in (0.01, 0.02):
        steps[f"normal modes, Δt = {step_size}"] = pimc.NormalModeLangevin(
            step_size=step_size, n_steps=round(0.12 / step_size), friction=5.0, model=model
        )
    for label, step in steps.items():
        idata = pimc.run(
            step,
            draws=draws,
            tune=min(draws, 1000),
            chains=2,
            cores=2,
            random_seed=1,
            progressbar=False,
        )
        results = [quietly_averaged(idata, name) for name in "KE"]
        forces = np.sum(idata.sample_stats["n_steps"].values)
        centroids = idata.posterior["q"].values.mean(axis=2)
        lag = draws // 10
        squares = 3 * np.mean((centroids[:, lag:] - centroids[:, :-lag]) ** 2)
        travel = 1000 * squares / (lag * forces / (2 * draws))
        rows.append(
            [
                label,
                *(f"{x.mean / n_atoms:.4f} ± {x.mcse / n_atoms:.4f}" for x in results),
                *(
                    f"{1000 * x.ess / forces:.0f}, {1000 * x.ess * x.gain / forces:.0f}"
                    for x in results
                ),
                f"{travel:.2f}",
                f"{forces / (2 * draws):.1f}",
                f"{idata.posterior.attrs['sampling_time']:.0f}",
                f"{_peak_gigabytes():.1f}",
            ]
        )
    header = [
        "sampler",
        "K per atom",
        "E per atom",
        "K: ESS, given",
        "E: ESS, given",
        "diffusion",
        "forces a draw",
        "time / s",
        "memory / GB",
    ]
    return table(header, rows)


def _peak_gigabytes() -> float:
    """This process and two workers, with the pages that they share counted in each."""
    own, worker = (
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return (own + 2 * worker) / (1e9 if sys.platform == "darwin" else 1e6)
