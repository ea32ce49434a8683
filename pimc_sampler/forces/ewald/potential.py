"""Point charges in a periodic box."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler._checks import show
from pimc_sampler.forces.boxes import cell_of, edges_of, molecule_numbers
from pimc_sampler.forces.ewald.op import EwaldSum
from pimc_sampler.forces.pairs.ops import pairs_within
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.graphs.tracing import current_tracing
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.units import UNIT_SYSTEMS

# The cutoff, over the cube root of the volume, is this over the sixth root of the number of sites.
# Pairs and waves then take about the same time.
_BALANCE = 1.2
# Beyond this, the search for pairs would be slow.
_LONGEST = 0.42
# A net charge below this share of the charges' size is rounding.
_NEUTRAL = 1e-6


def ewald(
    charges: ArrayLike,
    *,
    box: ArrayLike,
    units: str | None,
    molecules: Sequence[Any] | None = None,
    background: bool = False,
) -> BeadFunction:
    """The Coulomb energy of point charges and all their periodic images, by an Ewald sum.

    Its relative error is about 1e-6. The surroundings conduct ("tin foil"), as is usual.

    Parameters
    ----------
    charges
        One for each site, in elementary charges.
    box
        One edge, one for each axis, or a matrix whose rows are the three edges.
    units
        Those of the ring, which set Coulomb's constant. None makes that 1.
    molecules
        A label for each site. Two sites with one label do not interact directly, though each feels
        the other's more distant images.
    background
        True lets a uniform background cancel a net charge. Energies and pressures then depend on
        the size of the box.

    Returns
    -------
    A function of the sites' positions, of shape `(n_sites, 3)`. It can be a whole potential or one
    term, and the sites may be functions of the atoms.
    """
    _checks.one_of("units", units, [None, *UNIT_SYSTEMS])
    values = _checks.real_array("charges", charges)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"charges={show(charges)} is not allowed. Give a number for each site.")
    numbers = molecule_numbers(molecules)
    if numbers is None:
        numbers = np.arange(len(values), dtype=np.float64)
    if len(numbers) != len(values):
        raise ValueError(
            f"molecules has {len(numbers)} labels for {len(values)} charges. Give one for each."
        )
    cell = cell_of(edges_of(box), 3)
    _checks.one_of("background", background, (False, True))
    if abs(values.sum()) > _NEUTRAL * np.linalg.norm(values) and not background:
        raise ValueError(
            f"charges={show(charges)} leave the cell a net charge of {values.sum():.6g}. Check "
            "them, add counter-ions, or pass background=True for a uniform background."
        )
    order = np.argsort(numbers, kind="stable")
    following = np.zeros(len(numbers))
    following[order[:-1]] = np.where(np.diff(numbers[order]) == 0, order[1:], 0)
    coulomb = 1.0 if units is None else UNIT_SYSTEMS[units].coulomb
    return _EwaldSum(np.stack([np.sqrt(coulomb) * values, numbers, following]), cell, units)


@dataclass(frozen=True, eq=False)
class _EwaldSum:
    # As the kernel takes them.
    sites: np.ndarray
    cell: PeriodicCell
    units: str | None
    __name__ = "ewald"

    def __call__(self, x: Any) -> pt.TensorVariable:
        x = pt.as_tensor(x).astype("float64")
        tracing = current_tracing()
        n_sites = len(self.sites.T)
        if x.type.shape not in product((n_sites, None), (3, None)):
            raise ValueError(f"ewald has {n_sites} charges, but sites of shape {x.type.shape}")
        cell = tracing.follow(self.cell)
        tracing.units.add(self.units)
        tracing.has_sums = True
        if tracing.without_sums:
            return 0.0 * x.sum()
        share = min(_BALANCE * n_sites ** (-1 / 6), _LONGEST)
        cutoff: Any = share * cell.start_volume ** (1 / 3)
        if cell.shape is None:
            cutoff = cell.scaled(np.float64(min(cutoff, cell.inner_radius)))
        else:
            inner_radius = 0.5 / pt.sqrt(pt.sum(cell.inverse_edges**2, axis=0).max())
            cutoff = pt.minimum(cell.scaled(np.float64(cutoff)), inner_radius)
        points = pt.specify_shape(x, (n_sites, 3))[None]
        edges = pt.as_tensor(cell.edges)
        geometry = pt.concatenate([edges.ravel(), pt.as_tensor(cutoff)[None]])
        pairs = pairs_within(points, edges, cutoff)
        return EwaldSum()(points, geometry, pairs, self.sites)[0].squeeze(0)
