"""Numbers that describe a structure, and that stay the same when like atoms trade places."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

from pimc_sampler import _names
from pimc_sampler._jit.decorators import entry_in_place
from pimc_sampler._jit.signatures import Booleans, Floats1, Floats2, Floats3, Integers
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.numerics.kinds import kinds_of
from pimc_sampler.numerics.vector_math import nearest_whole
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.setup import Setup

# After a ring's name. The first holds the potential's action, and then the counts of neighbours.
# The second holds the mean place of each kind of atom, and the third the net force and torque,
# which show whether the places can drift.
STRUCTURE, PLACES, PULLS = (_names.AUXILIARY + x for x in ("structure", "places", "pulls"))
# The rarest masses share a kind, beyond so many.
_MOST_KINDS = 3
# Neighbours are counted within spheres that hold from the next atom to the third shell. Each
# radius is this many times the usual distance to the nearest atom.
_RADII = np.array([1.4, 2.0, 3.0, 4.5])
# In a larger system, the neighbours of so many atoms are counted.
_MOST_CENTRES = 256


class Cell(NamedTuple):
    edges: Floats2
    repeats: Booleans


@entry_in_place
def count_neighbours(
    places: Floats2, kinds: Integers, cell: Cell, radii: Floats1, stride: int, counts: Floats3
) -> None:
    """Add to `counts`, by the two kinds and the sphere. A sphere's edge is soft."""
    for i in range(0, len(places), stride):
        for j in range(i + 1 if stride == 1 else 0, len(places)):
            x = y = z = 0.0
            for axis in range(3):
                gap = places[j, axis] - places[i, axis]
                gap -= cell.repeats[axis] * nearest_whole(gap)
                x += gap * cell.edges[axis, 0]
                y += gap * cell.edges[axis, 1]
                z += gap * cell.edges[axis, 2]
            square = x * x + y * y + z * z
            for sphere in range(len(radii) if square < 2 * radii[-1] ** 2 else 0):
                nearness = max(1 - (square / radii[sphere] ** 2 / 2) ** 2, 0.0)
                counts[kinds[i], kinds[j], sphere] += nearness**2


class StructureRecorder(Recorder):
    """A plain coordinate counts as an atom on a line."""

    name = "slow_motions"

    def __init__(self, setup: Setup) -> None:
        assert setup.ring is not None
        ring = setup.ring
        mass = ring.springs.mass
        self._name = setup.q.name
        self._n_axes = mass.shape[1] if mass.ndim == 2 and mass.shape[1] <= 3 else 1
        start = ring.first_bead.reshape(-1, self._n_axes)
        self._origin = start.mean(axis=0)
        self._extent = np.std(start - self._origin) + ring.springs.wavelength.max()
        self._kinds = kinds_of(mass.reshape(start.shape)[:, 0], _MOST_KINDS)
        members = np.eye(self._kinds.max() + 1)[self._kinds].T
        self._means = members / members.sum(axis=1, keepdims=True)
        self._cell = _cell_of(ring, self._n_axes)

        has_pairs = mass.ndim == 2 and len(start) > 1
        nearest = np.median(KDTree(start).query(start, 2)[0][:, 1]) if has_pairs else 0.0
        self._radii = nearest * _RADII if nearest else np.zeros(0)
        self.kernels = (count_neighbours,) if nearest else ()
        self._pairs = np.triu_indices(len(members))
        n_counts = len(self._pairs[0]) * len(self._radii)
        self.blanks = {self._name + STRUCTURE: np.full(1 + n_counts, np.nan)}
        if not self._cell.repeats[: self._n_axes].all():
            n_motions = self._n_axes * (self._n_axes + 1) // 2
            self.blanks[self._name + PLACES] = np.full(len(members) * self._n_axes, np.nan)
            self.blanks[self._name + PULLS] = np.full(n_motions, np.nan, np.float32)

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        ring = setup.ring
        if ring is None or ring.path.parity:  # identical particles have no centroids of their own
            return False
        return not (ring.plan.searches_wells and ring.plan.has_few_coordinates)

    def record(self, block: Block) -> None:
        if block.tuning:
            return
        n_axes = self._n_axes
        cell = self._cell
        modes = block.modes.reshape(block.size, -1, len(self._kinds), n_axes).copy()
        root = np.sqrt(modes.shape[1])
        modes[:, 0] -= root * self._origin
        # In units of the cell's edges.
        places = modes[:, 0] / root @ np.linalg.inv(cell.edges)[:n_axes]
        counts = np.zeros((block.size, len(self._means), len(self._means), len(self._radii)))
        for draw in range(block.size if len(self._radii) else 0):
            stride = -(-len(self._kinds) // _MOST_CENTRES)
            count_neighbours(places[draw], self._kinds, cell, self._radii, stride, counts[draw])
        pairs = (counts + counts.swapaxes(1, 2))[:, *self._pairs].reshape(block.size, -1)
        block.columns[self._name + STRUCTURE] = np.column_stack([-block.log["rest_logp"], pairs])
        if self._name + PLACES in self.blanks:
            # Along a period every place has its like, so a drift there means nothing.
            means = self._means @ (places * ~cell.repeats) @ cell.edges[:, :n_axes]
            block.columns[self._name + PLACES] = means.reshape(block.size, -1) / self._extent
            block.columns[self._name + PULLS] = self._pulls(modes, block.force.reshape(modes.shape))

    def _pulls(self, modes: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """The net force along each axis and the torque in each plane, over the forces' size."""
        moments = np.sum(modes[..., None] * forces[..., None, :], axis=(1, 2))
        torques = (moments - moments.mT)[:, *np.triu_indices(self._n_axes, 1)]
        arm = self._extent * np.sqrt(modes.shape[1])
        sizes = np.sqrt(np.sum(forces[:, 0] ** 2, axis=(1, 2)))
        pulls = np.column_stack([forces[:, 0].sum(axis=1), torques / arm])
        return (pulls / np.where(sizes > 0, sizes, np.inf)[:, None]).astype(np.float32)


def _cell_of(ring: Ring, n_axes: int) -> Cell:
    """Edges that do not repeat are unit vectors across the others."""
    periods = ring.path.periods.reshape(-1, n_axes).min(axis=0)
    lattice = np.zeros((3, 3))
    lattice[:n_axes, :n_axes] = np.diag(np.where(np.isinf(periods), 0.0, periods))
    if ring.forces.is_external:
        lattice = ring.forces.potential.code.lattice.copy()
    elif ring.cell is not None and len(ring.cell.start) == n_axes:
        lattice[:n_axes, :n_axes] = ring.cell.start
    repeats = np.count_nonzero(lattice, axis=1) > 0
    lattice[~repeats] = null_space(lattice).T
    return Cell(lattice, repeats)
