"""108 atoms of liquid neon, beside the values in Allen and Tildesley's guide to their programs."""

import pimc_sampler as pimc
from pimc_models import neon

PUBLISHED = {"K": "1.340(3)", "E": "-4.261(3)"}


def main(draws: int = 1000, n_cells: int = 3) -> None:
    step = pimc.PMMLangevin(model=neon.build(n_beads=8, n_cells=n_cells))
    idata = pimc.run(step, draws=draws, tune=min(draws, 1000), keep_beads=False)
    n_atoms = 4 * n_cells**3
    for name, published in PUBLISHED.items():
        result = pimc.thermal_average(idata, name)
        mean = result.mean / n_atoms
        error = result.mcse / n_atoms
        print(f"{name} per atom = {mean:.4f} ± {error:.4f}, published {published}")
    print(pimc.thermal_average(idata, "Rg"), "published 0.05181(2)")


if __name__ == "__main__":
    main()
