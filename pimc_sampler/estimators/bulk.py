"""Estimators for atoms in a periodic box."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _checks, _names
from pimc_sampler.estimators.energies import slope_in, unit_factor
from pimc_sampler.estimators.recording import record, record_curve
from pimc_sampler.forces.pairs.distances import count_pairs, squares_by_kind
from pimc_sampler.forces.pairs.ops import PairHistogram
from pimc_sampler.periodic import GIVE_BOX, PeriodicCell
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.dims import Dims
from pimc_sampler.ring.variables import action_of, demanding, levels_of, log_volume_of, ring_of

# By default g(r) reaches this many mean spacings, so that its cost is linear in the atoms.
_SPACINGS = 4.0


def Volume(name: str, q: pt.TensorVariable, *, dims: Dims = None) -> pt.TensorVariable:
    """Record the volume of the periodic box.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.

    Returns
    -------
    A `pm.Deterministic`, which is constant unless the ring has a `pressure`.
    """
    volume = _volume(q)
    dimension = _in_three_dimensions(q, "volume")
    return record(name, q, volume, dimension, *_recipe_of_cell(q, volume), dims=dims)


def Pressure(name: str, q: pt.TensorVariable, *, dims: Dims = None) -> pt.TensorVariable:
    """Record the pressure, by the centroid virial. A calculator must give the stress.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.

    Returns
    -------
    A `pm.Deterministic`, in energy per volume.
    """
    dimension = _in_three_dimensions(q, "pressure")
    return record(name, q, _pressure(q), dimension, demanding(name, q, "Pressure"), dims=dims)


def Stress(name: str, q: pt.TensorVariable, *, dims: Dims = None) -> pt.TensorVariable:
    """Record the stress tensor, by the centroid virial. A calculator must give the stress.

    Its sign is ASE's: tension is positive, and a pressure p gives -p on the diagonal.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.

    Returns
    -------
    A symmetric 3 × 3 `pm.Deterministic`, in energy per volume.
    """
    value = -_pressure(q) * np.eye(len(_cell(q).start)) + shear_stress(q)
    dimension = _in_three_dimensions(q, "pressure")
    return record(name, q, value, dimension, demanding(name, q, "Pressure"), dims=dims)


def Cell(name: str, q: pt.TensorVariable, *, dims: Dims = None) -> pt.TensorVariable:
    """Record the periodic cell.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.

    Returns
    -------
    A 3 × 3 `pm.Deterministic` whose rows are the edges. It is constant without a `pressure`.
    """
    edges = pt.as_tensor(_cell(q).edges).copy()
    return record(name, q, edges, "length", *_recipe_of_cell(q, edges), dims=dims)


def _recipe_of_cell(q: pt.TensorVariable, value: pt.TensorVariable) -> list[Recipe]:
    """There is none for a cell that cannot change."""
    shape = _cell(q).start.shape[: value.ndim]
    is_fixed = ring_of(q).pressure is None
    return [] if is_fixed else [Recipe(q.name, "operator", lambda *_: value, shape)]


def _pressure(q: pt.TensorVariable) -> pt.TensorVariable:
    ring = ring_of(q)
    cell = _cell(q)
    factor = unit_factor(())
    ring.require_compatible(q.name, "Pressure")
    if ring.path.frame is not None:
        raise ValueError("Pressure and Stress have no estimator with fixed atoms. Free them.")
    ring.forces.prepare_for_pressure(PeriodicCell(cell.start), ring.first_bead)
    action = ring.action.in_cell(cell.dilated(factor), impulses=True)
    virial = slope_in(action.potential_share(q, levels_of(q)), factor) / len(cell.start)
    return (ring.springs.bead_shape[0] - virial) / (ring.path.beta * _volume(q))


def shear_stress(q: pt.TensorVariable) -> pt.TensorVariable:
    """The stress less its isotropic part."""
    ring = ring_of(q)
    unit = np.eye(len(_cell(q).start))
    factor = unit_factor(unit.shape)
    action = ring.action.in_cell(_cell(q).strained(factor - 1), impulses=True)
    virial = slope_in(action.potential_share(q, levels_of(q)), factor)
    virial = (virial + virial.T) / 2 - pt.sum(virial * unit) * unit / len(unit)
    return virial / (ring.path.beta * _volume(q))


def _in_three_dimensions(q: pt.TensorVariable, dimension: str) -> str | None:
    return dimension if len(_cell(q).start) == 3 else None


def RadialDistribution(
    name: str,
    q: pt.TensorVariable,
    *,
    species: Any = None,
    r_max: float | None = None,
    n_bins: int = 60,
    dims: Dims = None,
) -> pt.TensorVariable:
    """Record g(r): the density of pairs at each distance, over that in an ideal gas.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.
    species
        Two groups of atoms, as in `("O", "H")`. Each is a label or a list of atoms' numbers. The
        default is all atoms.
    r_max, n_bins
        The bins run from zero to `r_max`: by default half the box, or four mean spacings.

    Returns
    -------
    A `pm.Deterministic`, whose dimension `<name>_r` holds the bins' centres.
    """
    cell = _cell(q)
    action = action_of(q)
    n_atoms, n_axes = action.path.point_shape
    reach = min(cell.inner_radius, _SPACINGS * (cell.start_volume / n_atoms) ** (1 / n_axes))
    reach = reach if r_max is None else _checks.positive("r_max", r_max)
    if reach > cell.inner_radius * (1 + 1e-9):
        raise ValueError(f"r_max={r_max} is over half the box. Use at most {cell.inner_radius:g}.")
    edges = np.linspace(0, reach, _checks.whole("n_bins", n_bins, most=100_000) + 1)
    members = None if species is None else _members(species, cell, n_atoms)
    n_pairs = count_pairs(np.ones((2, n_atoms)) if members is None else members)
    if not n_pairs:
        raise ValueError(f"species={_checks.show(species)} holds no pair of atoms. Choose others.")
    points = action.measuring_points(q)
    (squares,) = squares_by_kind(points, cell, reach, [members])
    shells = np.pi ** (n_axes / 2) / math.gamma(n_axes / 2 + 1) * np.diff(edges**n_axes)
    value = PairHistogram()(squares, edges) * _volume(q) / (points.shape[0] * n_pairs * shells)
    return record_curve(name, value, _names.DISTANCE_DIM, edges[1:] - edges[1] / 2, dims)


def _cell(q: pt.TensorVariable) -> PeriodicCell:
    ring = ring_of(q)
    if ring.cell is None:
        raise ValueError(f"q={q.name!r} has no periodic box, which this needs. {GIVE_BOX}")
    return action_of(q).path.cell or ring.cell


def _volume(q: pt.TensorVariable) -> pt.TensorVariable:
    fixed = np.float64(_cell(q).start_volume)
    log_volume = log_volume_of(q)
    return pt.as_tensor(fixed).copy() if log_volume is None else pt.exp(log_volume)


def _members(species: Any, cell: PeriodicCell, n_atoms: int) -> np.ndarray:
    groups = (species, species) if isinstance(species, str) else species
    labels = cell.species if cell.species and len(cell.species) == n_atoms else ()
    members = np.zeros((2, n_atoms))
    try:
        for row, group in zip(members, groups, strict=True):
            row[np.asarray(group) if np.ndim(group) else [x == group for x in labels]] = 1.0
    except (TypeError, ValueError, IndexError):
        members[:] = 0.0
    if not members.any(axis=1).all():
        raise ValueError(
            f"species={_checks.show(species)} does not pick two groups of atoms. Give two of the "
            f"labels {list(dict.fromkeys(labels))}, or two lists of numbers below {n_atoms}."
        )
    return members
