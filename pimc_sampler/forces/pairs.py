"""Pair potentials."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.forces.base import CUTOFF
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph, wrap
from pimc_sampler.graphs.continuity import excuse, is_continuous


def pair_potential(
    pair_energy: BeadFunction, *, box: ArrayLike | None = None, cutoff: float | None = None
) -> BeadFunction:
    """A potential for `bead_shape=(n_atoms, 3)`: the sum of `pair_energy(r)` over pairs of atoms.

    `box` holds the edges of a rectangular periodic box, in which the nearest image counts.
    Pairs beyond `cutoff` count nothing, and the rest are not shifted.
    """
    edges = None if box is None else _checks.positive_array("box", box)
    reach = np.inf if cutoff is None else _checks.positive("cutoff", cutoff)
    if edges is not None and cutoff is not None and reach > edges.min() / 2:
        raise ValueError(
            f"cutoff={cutoff} reaches beyond the nearest image in box={_checks.show(box)}. "
            f"Use a cutoff of at most {edges.min() / 2:g}, or a larger box."
        )
    if shape := BeadGraph("pair_energy", pair_energy, ()).shape:
        raise ValueError(f"pair_energy returns shape {shape} for one distance. Return a scalar.")

    def pair_sum(x: pt.TensorVariable) -> pt.TensorVariable:
        if x.ndim != 2 or x.type.shape[0] < 2:
            raise ValueError("a pair potential needs bead_shape=(n_atoms, 3), with 2 or more atoms")
        n_atoms, n_axes = x.type.shape
        if edges is not None and edges.shape not in ((), (n_axes,)):
            raise ValueError(f"box={_checks.show(box)} needs one edge, or {n_axes}")
        first, second = np.triu_indices(n_atoms, 1)
        squared = 0.0
        # One axis at a time, so that the compiled loops run over pairs and vectorise.
        for axis in range(n_axes):
            edge = None if edges is None else np.broadcast_to(edges, n_axes)[axis]
            squared += wrap(x[:, axis][first] - x[:, axis][second], edge) ** 2
        curve = BeadGraph("pair_energy", pair_energy, ())
        energy = curve.over(pt.sqrt(squared))
        total = pt.sum(energy if cutoff is None else pt.switch(squared < reach**2, energy, 0.0))
        return excuse(total, CUTOFF) if is_continuous(curve.value, curve.bead) else total

    return pair_sum
