"""V = r²/2 + x σz + y σx. A ring around the intersection has a negative weight."""

import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

BETA = 4.0


def squared_radius(r: pt.TensorVariable) -> pt.TensorVariable:
    return r[0] ** 2 + r[1] ** 2


def potential(r: pt.TensorVariable) -> pt.TensorVariable:
    bowl = squared_radius(r) / 2
    return pt.stacklists([[bowl + r[0], r[1]], [r[1], bowl - r[0]]])


def build(n_beads: int = 32) -> pm.Model:
    """The ring "q" and the observable "r2"."""
    with pm.Model() as model:
        q = pimc.MultiLevelRingPolymer("q", potential, beta=BETA, n_beads=n_beads, bead_shape=(2,))
        pimc.Observable("r2", q, squared_radius)
    return model
