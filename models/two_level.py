"""The two-level system of Lu, Lu and Zhou: two wells that touch where their coupling peaks.

Its constants are those of arXiv:1811.10995.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

BETA = 4.0
PERIOD = 2 * np.pi


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    well = 1 - pt.cos(x)
    coupling = pt.exp(-(x**2))
    return pt.stacklists([[4 * well, coupling], [coupling, 8 * well]])


def diagonal(x: pt.TensorVariable) -> pt.TensorVariable:
    return pt.exp(-(x**2))


def off_diagonal(x: pt.TensorVariable) -> pt.TensorVariable:
    return pt.exp(-(x**2)) * np.array([[0.0, 1.0], [1.0, 0.0]])


def build(n_beads: int = 64, marginalize: bool = True) -> pm.Model:
    """The ring "q", and "diagonal", "off_diagonal" and "populations"."""
    with pm.Model() as model:
        q = pimc.MultiLevelRingPolymer(
            "q", potential, beta=BETA, n_beads=n_beads, period=PERIOD, marginalize=marginalize
        )
        pimc.Observable("diagonal", q, diagonal)
        pimc.Observable("off_diagonal", q, off_diagonal)
        pimc.Populations("populations", q)
    return model
