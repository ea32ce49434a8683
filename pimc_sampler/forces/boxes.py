"""The periodic box and the molecules, as the terms of a potential are told of them."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler._checks import show
from pimc_sampler.graphs.tracing import current_tracing, placeholder_for
from pimc_sampler.periodic import PeriodicCell


def periodic_cell(box: ArrayLike) -> pt.TensorVariable:
    """The cell as it now is, for a periodic term or an observable of your own.

    In a ring's potential or observable it follows the barostat, and `Pressure` and `Stress` see how
    the term depends on it.

    Parameters
    ----------
    box
        The box at the start, as for `pair_potential`.

    Returns
    -------
    A 3 × 3 tensor whose rows are the edges, or 2 × 2 for atoms in a plane.
    """
    edges = edges_of(box)
    bead_shape = current_tracing().bead_shape
    n_axes = len(edges) if edges.ndim else bead_shape[1] if len(bead_shape) == 2 else 3
    return placeholder_for(cell_of(edges, n_axes))


def edges_of(box: ArrayLike) -> np.ndarray:
    """Check a box, and give one edge, one for each axis, or a matrix if it is not diagonal."""
    edges = _checks.real_array("box", box)
    if edges.ndim == 2 and np.array_equal(edges, np.diag(np.diag(edges))):
        edges = np.diag(edges)
    if edges.ndim < 2:
        return _checks.positive_array("box", edges)
    volume = abs(np.linalg.det(edges)) if edges.shape == (3, 3) else 0.0
    if not 1e-9 * abs(edges).max() ** 3 < volume < np.inf:
        raise ValueError(f"box={show(edges)} is no cell. Give three independent edges, as rows.")
    return edges


def cell_of(edges: np.ndarray, n_axes: int, species: tuple[Any, ...] | None = None) -> PeriodicCell:
    if edges.shape not in ((), (n_axes,), (n_axes, n_axes)):
        raise ValueError(f"box={show(edges)} needs one edge, or {n_axes}")
    return PeriodicCell(edges if edges.ndim == 2 else edges * np.eye(n_axes), species)


def labels_of(name: str, labels: Sequence[Any], example: str) -> tuple[Any, ...]:
    # A dict would be read by its keys, and a set in no order.
    is_list = hasattr(labels, "__len__") and not isinstance(labels, str | Mapping | Set)
    if not is_list or any(isinstance(x, list | tuple) or np.ndim(x) for x in labels):
        raise TypeError(
            f"{name}={show(labels)} is not a list of labels. Give one for each atom, like "
            f"{example}."
        )
    if any(x is None or x != x for x in labels):
        raise ValueError(
            f"{name}={show(labels)} lacks a label for some atoms. Give each one, like {example}."
        )
    return tuple(np.asarray(list(labels)).tolist())


def molecule_numbers(molecules: Sequence[Any] | None) -> np.ndarray | None:
    if molecules is None:
        return None
    labels = labels_of("molecules", molecules, "[0, 0, 0, 1, 1, 1]")
    return np.unique(labels, return_inverse=True)[1].astype(np.float64)
