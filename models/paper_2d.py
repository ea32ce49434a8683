"""The three-well surface of Lu, Lu and Zhou, with an observable in the shallow well.

Its constants are those of arXiv:1811.10995.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

BETA = 8.0
PERIOD = 2 * np.pi


def _bump(x: pt.TensorVariable, x0: float, y0: float, sharpness: float = 5.0) -> pt.TensorVariable:
    return pt.exp(-sharpness * ((x[0] - x0) ** 2 + (x[1] - y0) ** 2))


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    bowl = 12 - 3 * (1 + pt.cos(x[0])) * (1 + pt.cos(x[1]))
    shallow = 3 * _bump(x, 0.0, 0.2) - 3 * _bump(x, 0.0, 0.6)
    return bowl + shallow - 5 * _bump(x, 0.6, 0.0) - 5 * _bump(x, -0.6, 0.0)


def observable(x: pt.TensorVariable) -> pt.TensorVariable:
    return _bump(x, 0.0, 0.6, sharpness=10.0)


def build(n_beads: int = 128) -> pm.Model:
    """The ring "q" and the observable "A"."""
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", potential, beta=BETA, n_beads=n_beads, bead_shape=(2,), period=PERIOD
        )
        pimc.Observable("A", q, observable)
    return model
