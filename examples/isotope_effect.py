"""OD has less zero-point energy than OH, and so a shorter bond. Classically they are alike."""

import pimc_sampler as pimc
from pimc_models import morse_oh


def main(draws: int = 10_000) -> None:
    for label, mass in (("OH", morse_oh.MASS_OH), ("OD", morse_oh.MASS_OD)):
        idata = pimc.run(pimc.PMMLangevin(model=morse_oh.build(mass=mass)), draws=draws)
        for name in ("E", "K", "r"):
            print(label, pimc.thermal_average(idata, name))


if __name__ == "__main__":
    main()
