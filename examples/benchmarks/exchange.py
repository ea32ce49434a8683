"""Whether identical particles keep their samples per gradient as N grows."""

import pimc_sampler as pimc
from examples import bosons
from examples.benchmarks.rivals import quietly_averaged
from examples.pages import table


def per_gradient(sizes: tuple[int, ...], draws: int) -> str:
    rows = []
    for count, temperature in ((3, 0.5), (32, 2.0)):
        row = [count, temperature]
        for n_beads in sizes:
            step = pimc.PMMLangevin(model=bosons.trap(count, temperature, n_beads))
            idata = pimc.run(
                step, draws=draws, cores=1, random_seed=1, keep_beads=False, progressbar=False
            )
            ess = quietly_averaged(idata, "E").ess
            row.append(round(1000 * ess / idata.sample_stats["n_steps"].values.sum(), 1))
        rows.append(row)
    return table(["bosons", "kT / ħω", *(f"N = {n}" for n in sizes)], rows)
