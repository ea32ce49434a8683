"""The map that carries a ring from one kink sequence to another.

A ring is its kink sequence's ideal path, plus displacements that follow from one random vector for
each link. The map keeps those vectors, and turns the ones in the stretch that changes its well. So
it loses none of the ring's own detail, and has an inverse.
"""

import math
from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.tunnelling import kernels
from pimc_sampler.methods.tunnelling.kink_sequence import Change, KinkSequence


class Template(NamedTuple):
    path: np.ndarray
    links: kernels.Links
    # One less the share of a displacement that is left after a whole round.
    closure: np.ndarray
    # Of the map from displacements to the links' vectors.
    log_jacobian: float


def template_of(sequence: KinkSequence) -> Template:
    landscape = sequence.landscape
    n_beads = sequence.n_beads
    width = landscape.bottoms.shape[1]
    cuts = sorted(sequence.kinks)
    routes = [landscape.routes[sequence.kinks[cut]] for cut in cuts]
    wells = [sequence.well_at(-1), *(route.new for route in routes)]
    rows = np.repeat(wells, np.diff([0, *cuts, n_beads]))
    path = landscape.bottoms[rows]
    distances = np.full(n_beads, np.inf)
    for cut, route in zip(cuts, routes, strict=True):
        offsets = np.arange(-route.instanton.reach, route.instanton.reach + 1)
        beads = (cut + offsets) % n_beads
        path[beads] += route.tails
        # Where kinks overlap, a link goes with the nearest.
        (nearer,) = np.nonzero(abs(offsets) < distances[beads])
        rows[beads[nearer]] = route.first_root + nearer
        distances[beads[nearer]] = abs(offsets[nearer])

    links = kernels.Links(rows, landscape.roots, landscape.inverse_roots, np.empty(width))
    left = np.eye(width)
    kernels.fade(links, np.zeros(width), left)
    closure = np.eye(width) - left.T
    log_jacobian = np.linalg.slogdet(closure)[1] - landscape.log_roots[rows].sum()
    return Template(path, links, closure, log_jacobian)


def carried(beads: np.ndarray, change: Change) -> tuple[np.ndarray, float]:
    """The new beads, and the logarithm of the Jacobian. That is -inf if there is no way back."""
    landscape = change.old.landscape
    pes = landscape.pes
    old, new = map(template_of, (change.old, change.new))
    if not math.isfinite(old.log_jacobian - new.log_jacobian):
        return beads, -math.inf
    displacements = pes.nearest(beads - old.path)
    noise = np.empty(beads.shape)
    kernels.to_noise(old.links, displacements, noise)

    stretch = (change.start + np.arange(change.length)) % len(beads)
    turn = landscape.turn(change.old.well_at(change.start), change.new.well_at(change.start))
    noise[stretch] = noise[stretch] @ turn.T

    # A first round shows where the ring must begin if it is to close.
    reached = np.zeros(beads.shape[1])
    kernels.from_noise(new.links, noise, reached, displacements)
    kernels.from_noise(new.links, noise, np.linalg.solve(new.closure, reached), displacements)
    moved = new.path + displacements
    if pes.is_periodic:
        links = np.diff(beads, axis=0)
        if any(np.any(abs(x) >= pes.period / 2) for x in (displacements, links)):
            return beads, -math.inf
        moved = beads[0] + pes.nearest(np.diff(moved, axis=0, prepend=beads[:1])).cumsum(axis=0)
    return moved, old.log_jacobian - new.log_jacobian
