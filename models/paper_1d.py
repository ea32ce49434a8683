"""The periodic double well of Lu, Lu and Zhou, with an observable on top of the barrier.

Its constants are those of arXiv:1811.10995.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

BETA = 8.0
PERIOD = 2 * np.pi


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    return 10 - 10 * pt.cos(x) + 5 * pt.cos(2 * (x - 0.1))


def observable(x: pt.TensorVariable) -> pt.TensorVariable:
    return pt.exp(-10 * x**2)


def build(n_beads: int = 128, action: str = "trotter") -> pm.Model:
    """The ring "q" and the observable "A"."""
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", potential, beta=BETA, n_beads=n_beads, period=PERIOD, action=action
        )
        pimc.Observable("A", q, observable)
    return model
