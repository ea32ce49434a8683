"""The squared distances between atoms, in a box or without one."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler._memory import require_bytes
from pimc_sampler.forces.pairs.ops import Revised, pairs_within, squared_distances
from pimc_sampler.graphs.bead_functions import wrap
from pimc_sampler.graphs.tracing import current_tracing
from pimc_sampler.periodic import PeriodicCell

# For each pair, and for each pair and bead: on a neighbour list, and by the nearest image, whose
# table of pairs is compiled in. `examples/benchmarks/memory.py` measures them.
_BYTES_LISTED = (100, 80)
_BYTES_BY_IMAGE = (3200, 400)


def squares_by_kind(
    points: pt.TensorVariable,
    cell: PeriodicCell | None,
    reach: Any,
    kinds: list[Any],
    molecules: np.ndarray | None = None,
) -> list[pt.TensorVariable]:
    """Give squared distances of shape (beads, pairs) for each kind, with all those within `reach`.

    A kind is None for all pairs, or two rows that mark its groups of atoms. A `reach` of None takes
    every pair by its nearest image. Atoms with one number in `molecules` are no pair.
    """
    n_beads, n_atoms, n_axes = points.type.shape
    each = _BYTES_BY_IMAGE if _takes_images(n_axes, cell, reach) else _BYTES_LISTED
    needed = np.multiply(each, n_atoms**2 / 2 * _share_within(reach, cell, n_axes))
    current_tracing().bytes_for_pairs += needed
    what = f"A sum over the pairs of {n_atoms} atoms"
    remedy = "Give a cutoff, in three dimensions."
    require_bytes(needed @ [1, n_beads or 1], what, remedy)
    return _squares(points, cell, reach, kinds, molecules)


def _takes_images(n_axes: int, cell: PeriodicCell | None, reach: Any) -> bool:
    return n_axes != 3 or (reach is None and cell is not None)


def _share_within(reach: Any, cell: PeriodicCell | None, n_axes: int) -> float:
    """Estimate the share of all pairs within reach, or give zero if the density is unknown."""
    if reach is None or n_axes != 3:
        return 1.0
    if cell is None or not isinstance(reach, float):
        return 0.0
    return 4 / 3 * np.pi * reach**3 / cell.start_volume


def _squares(
    points: Any, cell: PeriodicCell | None, reach: Any, kinds: list[Any], molecules: Any
) -> list[pt.TensorVariable]:
    if cell is not None and cell.scale is not None and cell.shape is None:
        points = cell.to_start(points)
        reach = None if reach is None else reach / cell.scale
        squares = _squares(points, PeriodicCell(cell.start), reach, kinds, molecules)
        return [cell.scale**2 * x for x in squares]
    if _takes_images(points.type.shape[-1], cell, reach):
        return [_by_nearest_image(points, cell, members, molecules) for members in kinds]
    edges = None if cell is None else cell.edges
    pairs = pairs_within(points, edges, np.inf if reach is None else reach)
    if molecules is not None:
        pairs = Revised("apart")(pairs, molecules)
    if cell is None or cell.shape is None:
        edges = None
    else:
        pairs = Revised("counted_in_edges")(pairs, cell.inverse_edges)
    lists = [pairs if members is None else Revised("between")(pairs, members) for members in kinds]
    return [squared_distances(points, x, edges) for x in lists]


def _by_nearest_image(
    points: pt.TensorVariable, cell: PeriodicCell | None, members: Any, molecules: np.ndarray | None
) -> Any:
    n_beads, n_atoms, n_axes = points.type.shape
    chosen = np.ones((n_atoms, n_atoms)) if members is None else np.outer(*members)
    if molecules is not None:
        chosen = chosen * (molecules[:, None] != molecules)
    first, second = np.nonzero(np.triu(chosen + chosen.T, 1))
    points = points if cell is None else cell.to_start(points)
    gaps = []
    # One axis at a time, so that the compiled loops run over pairs and vectorise.
    for axis in range(n_axes):
        x = points[0, :, axis] if n_beads == 1 else points[:, :, axis].T
        gaps.append(wrap(x[first] - x[second], None if cell is None else cell.start[axis, axis]))
    if cell is not None and cell.shape is not None:
        matrix = cell.deformation
        axes = range(n_axes)
        gaps = [sum(gaps[k] * matrix[k, axis] for k in axes) for axis in axes]
    total: Any = sum(gap**2 for gap in gaps)
    return total[None] if n_beads == 1 else total.T


def count_pairs(members: np.ndarray) -> float:
    """The pairs of two different atoms, with one from each group."""
    shared = members[0] @ members[1]
    return float(members[0].sum() * members[1].sum() - shared * (shared + 1) / 2)
