"""`converge`, beside a plain mean at the bead count that the exact answer shows to be best."""

import numpy as np

import pimc_sampler as pimc
from examples.pages import table
from pimc_models import paper_1d

_GOAL = 2e-4
_DRAWS = 50_000
_TUNE = 1000


def _exact(n_beads: int | None) -> float:
    problem = {"beta": paper_1d.BETA, "period": paper_1d.PERIOD, "n_beads": n_beads}
    return pimc.exact_average(paper_1d.potential, paper_1d.observable, **problem)


def _seconds(n_beads: int) -> list[float]:
    """Those to the goal, with the bias counted, for a plain mean and with control variates."""
    step = pimc.PMMLangevin(model=paper_1d.build(n_beads))
    options = {"chains": 1, "random_seed": 1, "keep_beads": False, "progressbar": False}
    idata = pimc.run(step, draws=_DRAWS, tune=_TUNE, **options)
    allowed = _GOAL**2 - (_exact(n_beads) - _exact(None)) ** 2
    errors = (pimc.thermal_average(idata, "A", control_variates=x).mcse for x in (False, True))
    pace = idata.posterior.attrs["sampling_time"] / (_DRAWS + _TUNE)
    return [pace * (_TUNE + _DRAWS * error**2 / allowed) for error in errors]


def race() -> str:
    sizes = (256, 384, 512)
    times = np.transpose([_seconds(n_beads) for n_beads in sizes])
    results = [
        pimc.converge(
            paper_1d.build, "A", error=_GOAL, cores=1, random_seed=seed, progressbar=False
        )
        for seed in range(5)
    ]
    rows = [
        (label, sizes[np.argmin(seconds)], seconds.min())
        for label, seconds in zip(("plain mean", "control variates"), times, strict=True)
    ]
    rows.append(("`converge`", *np.median([(x.n_beads, x.sampling_seconds) for x in results], 0)))
    return table(
        ["method", "N", "sampling / s", "over the plain mean"],
        [[label, f"{n:.0f}", f"{time:.1f}", f"{time / rows[0][2]:.2f}"] for label, n, time in rows],
    )
