"""The paper's 1D example: a thermal average beside its exact value, and a report."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    return 10 - 10 * pt.cos(x) + 5 * pt.cos(2 * (x - 0.1))


def observable(x: pt.TensorVariable) -> pt.TensorVariable:
    return pt.exp(-10 * x**2)


def main(draws: int = 5000) -> None:
    with pm.Model():
        q = pimc.RingPolymer("q", potential, beta=8.0, n_beads=128, period=2 * np.pi)
        pimc.Observable("A", q, observable)
        idata = pm.sample(draws, step=pimc.PMMLangevin(), chains=4)

    print(pimc.thermal_average(idata, "A"))
    for label, n_beads in (("for 128 beads", 128), ("in the quantum limit", None)):
        exact = pimc.exact_average(
            potential, observable, beta=8.0, period=2 * np.pi, n_beads=n_beads
        )
        print(f"exact {label}: {exact:.7f}")
    print("report:", pimc.report(idata, "report.html"))


if __name__ == "__main__":
    main()
