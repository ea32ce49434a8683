"""The harmonic oscillator V = q²/2, with m = ħ = 1."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc


def potential(x: pt.TensorVariable) -> pt.TensorVariable:
    return x**2 / 2


def exact(beta: float, n_beads: int | None = None) -> float:
    """⟨q²⟩, which equals the energy, for a ring of `n_beads` or in the quantum limit."""
    if n_beads is None:
        return float(0.5 / np.tanh(beta / 2))
    frequencies = 2 * n_beads / beta * np.sin(np.pi * np.arange(n_beads) / n_beads)
    return float(np.sum(1 / (1 + frequencies**2)) / beta)


def build(n_beads: int = 64, beta: float = 5.0) -> pm.Model:
    """The ring "q" and the observable "q2"."""
    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, beta=beta, n_beads=n_beads)
        pimc.Observable("q2", q, lambda x: x**2)
    return model
