"""Two coupled levels, and a conical intersection, each beside the exact solver."""

import pimc_sampler as pimc
from pimc_models import conical_intersection as cone
from pimc_models import two_level


def main(draws: int = 5000) -> None:
    idata = pimc.run(pimc.PMMLangevin(model=two_level.build(32)), draws=draws)
    print(pimc.thermal_average(idata, "populations"))
    exact = pimc.exact_average(
        two_level.potential, two_level.off_diagonal, beta=4.0, n_beads=32, period=two_level.PERIOD
    )
    print(pimc.thermal_average(idata, "off_diagonal"), f"exact {exact:.6f}")

    idata = pimc.run(pimc.PMMLangevin(model=cone.build(32)), draws=draws)
    exact = pimc.exact_average(
        cone.potential, cone.squared_radius, beta=4.0, n_beads=32, bead_shape=(2,), interval=(-6, 6)
    )
    result = pimc.thermal_average(idata, "r2")
    print(result, f"exact {exact:.6f}")
    print(
        f"mean sign {result.mean_sign:.3f}; without signs {idata.posterior['r2'].values.mean():.3f}"
    )


if __name__ == "__main__":
    main()
