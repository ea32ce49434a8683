"""Pair potentials."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import disconnected_grad

from pimc_sampler import _checks
from pimc_sampler.forces.base import CUTOFF
from pimc_sampler.forces.boxes import cell_of, edges_of, labels_of, molecule_numbers
from pimc_sampler.forces.pairs.distances import squares_by_kind
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph, grad
from pimc_sampler.graphs.continuity import is_continuous, mark_discontinuity
from pimc_sampler.graphs.tracing import current_tracing
from pimc_sampler.periodic import PeriodicCell

# The density of pairs at the cutoff is measured within this share of it.
_SHELL = 0.02
_TAIL_POINTS = 48


def pair_potential(
    pair_energy: BeadFunction | Mapping[tuple[Any, Any], BeadFunction | None],
    *,
    box: ArrayLike | None = None,
    cutoff: float | None = None,
    species: Sequence[Any] | None = None,
    tail: bool = False,
    molecules: Sequence[Any] | None = None,
) -> BeadFunction:
    """The sum of a function of distance over all pairs of atoms.

    Parameters
    ----------
    pair_energy
        A PyTensor function of one distance. With `species`, it may be a dict that maps each pair of
        labels to such a function, or to None for no interaction.
    box
        A periodic box: one edge, one for each axis, or a matrix whose rows are its three edges.
    cutoff
        Pairs beyond it count nothing, and the rest are not shifted. It brings a neighbour list.
    species
        A label for each atom.
    tail
        Adds a uniform fluid's share beyond the cutoff, to the energy and to the pressure.
    molecules
        A label for each atom. Two atoms with one label do not interact.

    Returns
    -------
    A potential for `bead_shape=(n_atoms, 3)`, which can also be one term of a larger one.
    """
    _checks.one_of("tail", tail, (False, True))
    reach = None if cutoff is None else _checks.positive("cutoff", cutoff)
    edges = None if box is None else _edges(box, reach)
    labels = None if species is None else labels_of("species", species, '["O", "H", "H"]')
    terms = _terms(pair_energy, labels)
    if tail and (edges is None or reach is None):
        raise ValueError(f"tail=True needs a box and a cutoff, but {box=}, {cutoff=}. Give both.")
    return _PairSum(terms, edges, reach, labels, bool(tail), molecule_numbers(molecules))


def _edges(box: ArrayLike, cutoff: float | None) -> np.ndarray:
    edges = edges_of(box)
    if edges.ndim < 2:
        radius = edges.min() / 2
    elif cutoff is None:
        raise ValueError(f"box={_checks.show(edges)} is triclinic, and cutoff=None. Give a cutoff.")
    else:
        radius = PeriodicCell(edges).inner_radius * (1 + 1e-12)
    if cutoff is not None and cutoff > radius:
        raise ValueError(
            f"cutoff={cutoff} reaches beyond the nearest image in box={_checks.show(edges)}. "
            f"Use a cutoff of at most {radius:g}, or a larger box."
        )
    return edges


def _terms(pair_energy: Any, labels: tuple[Any, ...] | None) -> list[tuple[BeadFunction, Any]]:
    """List each pair function, with the rows that mark its two groups of atoms, or None for all."""
    terms: list[tuple[BeadFunction, Any]] = []
    if not isinstance(pair_energy, Mapping):
        terms.append((pair_energy, None))
    elif labels is None:
        raise ValueError("pair_energy is a dict, but species=None. Give a label for each atom.")
    else:
        for a, b in itertools.combinations_with_replacement(dict.fromkeys(labels), 2):
            given = [pair_energy[key] for key in {(a, b), (b, a)} if key in pair_energy]
            if a == b and labels.count(a) == 1 and not given:
                continue
            if not given or given[0] is not given[-1]:
                raise ValueError(
                    f"pair_energy has {len(given)} entries for the pair {(a, b)}. Give one, in "
                    "either order: a function, or None for no interaction."
                )
            if given[0] is not None:
                members = np.array([[x == y for x in labels] for y in (a, b)], float)
                terms.append((given[0], members))
    for function, _ in terms:
        if shape := _curve(function).shape:
            raise ValueError(f"pair_energy returns shape {shape} for a distance. Return a scalar.")
    return terms


@dataclass(frozen=True, eq=False)
class _PairSum:
    terms: list[tuple[BeadFunction, Any]]
    edges: np.ndarray | None
    cutoff: float | None
    species: tuple[Any, ...] | None
    tail: bool
    molecules: np.ndarray | None
    __name__ = "pair_sum"

    def __call__(self, x: Any) -> pt.TensorVariable:
        x = pt.as_tensor(x)
        tracing = current_tracing()
        cell = self._cell(x)
        cutoff = self.cutoff
        impulses = False
        if cell is not None:
            cell = tracing.follow(cell)
            # With a tail the cutoff is only a device, so it follows the cell's size. Pairs then
            # cross it only when the shape changes.
            cutoff = cell.scaled(cutoff) if self.tail else cutoff
            impulses = tracing.impulses and (cell.shape is not None or not self.tail)
        is_smooth = all(_is_smooth(_curve(function), self.cutoff) for function, _ in self.terms)
        tracing.has_sums = True
        tracing.has_rough_sum |= not is_smooth
        if tracing.without_sums:
            return 0.0 * x.sum()
        reach = cutoff * (1 + _SHELL) if impulses and cutoff is not None else cutoff
        kinds = [members for _, members in self.terms]
        all_squares = squares_by_kind(x[None], cell, reach, kinds, self.molecules)
        total = pt.constant(np.float64(0.0))
        for (function, members), squares in zip(self.terms, all_squares, strict=True):
            curve = _curve(function)
            squares = squares.squeeze(0)
            energy = curve.over(pt.sqrt(squares))
            if cutoff is not None:
                energy = pt.switch(squares >= cutoff**2, 0.0, energy)
            total += energy.sum()
            if impulses and cutoff is not None:
                total += _impulse(curve, pt.sqrt(squares), cutoff)
            if self.tail and self.cutoff and cell is not None:
                density = _uniform_pairs(members, x) / cell.start_volume
                total += _tail(curve, density, self.cutoff, cell)
        return mark_discontinuity(total, CUTOFF) if is_smooth else total

    def _cell(self, x: pt.TensorVariable) -> PeriodicCell | None:
        if x.ndim != 2 or None in x.type.shape or x.type.shape[0] < 2:
            raise ValueError("a pair potential needs bead_shape=(n_atoms, 3), with 2 or more atoms")
        n_atoms, n_axes = x.type.shape
        for name, labels in (("species", self.species), ("molecules", self.molecules)):
            if labels is not None and len(labels) != n_atoms:
                raise ValueError(f"{name} has {len(labels)} labels for {n_atoms} atoms")
        return None if self.edges is None else cell_of(self.edges, n_axes, self.species)


def _curve(function: BeadFunction) -> BeadGraph:
    return BeadGraph("pair_energy", function, ())


def _is_smooth(curve: BeadGraph, cutoff: float | None) -> bool:
    """Curves are often joined from pieces, so where the graph leaves doubt, a scan decides."""
    if (proven := is_continuous(curve.value, curve.bead)) or cutoff is None:
        return proven
    radii = np.geomspace(0.05, 1 - 1e-9, 3000) * cutoff
    slope = grad(curve.value, curve.bead)
    scan = pt.stack([curve.over(pt.as_tensor(radii), x) for x in (curve.value, slope)])
    values, slopes = curve.at(np.array(1.0), scan)
    with np.errstate(all="ignore"):
        rises = np.diff(radii) * np.stack([slopes[1:], slopes[:-1]])
        allowed = 0.02 * abs(rises).max(axis=0) + 1e-6 * np.median(abs(values))
        return bool(np.all(abs(np.diff(values) - rises.mean(axis=0)) <= allowed))


def _impulse(curve: BeadGraph, distances: pt.TensorVariable, cutoff: Any) -> pt.TensorVariable:
    """Make a term of value zero, with the energy's gradient from pairs that cross the cutoff."""
    inside = pt.clip((cutoff - distances) / (_SHELL * cutoff), -1.0, 1.0)
    crossed = pt.sum(0.75 * inside - 0.25 * inside**3)
    step = curve.over(pt.as_tensor(cutoff, dtype="float64")[None])[0]
    return step * (crossed - disconnected_grad(crossed))


def _uniform_pairs(members: np.ndarray | None, x: pt.TensorVariable) -> float:
    if members is None:
        return x.type.shape[0] ** 2 / 2
    return members[0].sum() * members[1].sum() / (2 if members[0] @ members[1] else 1)


def _tail(curve: BeadGraph, density: float, cutoff: float, cell: PeriodicCell) -> Any:
    """`density` is that of pairs at the start. The integral is by Gauss's rule in 1/r."""
    n_axes = len(cell.start)
    far, further = (abs(curve.at(np.array(r))) * r**n_axes for r in cutoff * np.array([1e2, 1e3]))
    if not further <= 0.2 * far + 1e-300:
        raise ValueError(f"tail=True needs a pair_energy that falls at least as 1/r**{n_axes + 1}")
    nodes, weights = np.polynomial.legendre.leggauss(_TAIL_POINTS)
    radii = 2 * cutoff / (nodes + 1)
    surface = 2 * np.pi ** (n_axes / 2) / math.gamma(n_axes / 2)
    shells = surface * radii ** (n_axes + 1) * weights / (2 * cutoff)
    energies = curve.over(pt.as_tensor(cell.scaled(radii)))
    return density * pt.sum(shells * energies)
