"""Exact thermal averages in one or two coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler._memory import require_bytes
from pimc_sampler.exact.grid import Grid, quantum_density, ring_density
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph, grad
from pimc_sampler.methods.levels.ops import check_level_operator, count_levels
from pimc_sampler.units import DEFAULT_MASS, beta_and_hbar, check_mass_unit

_TOLERANCE = 1e-6
# A Gaussian that is cut off at this share of its peak loses 0.03% of its variance.
_EDGE_DENSITY = 1e-4
_FIRST_GRID = {1: 65, 2: 27}
# Refinement stops short of matrices with more rows than this, which take minutes.
_LARGEST_AUTOMATIC = {1: 2500, 2: 4500}
_BYTES_PER_ELEMENT = 100


def exact_average(
    potential: BeadFunction,
    observable: BeadFunction | str,
    *,
    beta: float | None = None,
    temperature: float | None = None,
    units: str | None = None,
    hbar: float | None = None,
    mass: ArrayLike = DEFAULT_MASS,
    bead_shape: tuple[int, ...] = (),
    period: ArrayLike | None = None,
    interval: ArrayLike | None = None,
    n_beads: int | None = None,
    action: str = "trotter",
    winding: bool = True,
    n_grid: int | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
) -> Any:
    """The thermal average on a grid: the quantum limit, or that of a ring of `n_beads`.

    Parameters
    ----------
    potential, beta, temperature, units, hbar, mass, bead_shape, period, bounds, action
        Those of a ring, with one level or several, and one or two coordinates.
    observable
        A function of one bead, or "energy".
    interval
        The grid's (lower, upper), or one such pair per coordinate. It is needed for a coordinate
        with neither a period nor both bounds.
    n_beads
        None gives the quantum limit.
    winding
        Whether paths may wind around a period. A `RingPolymer` does so only on request.
    n_grid
        Points per axis. By default the grid is refined until the result settles. One too coarse or
        too narrow gives a warning.

    Returns
    -------
    A number, or an array for an array observable.
    """
    bead_shape = _checks.bead_shape_of(bead_shape)
    if bead_shape not in ((), (1,), (2,)):
        raise ValueError(f"bead_shape={bead_shape} is too large for a grid. Use (), (1,) or (2,).")
    beta, hbar = beta_and_hbar(beta, temperature, units, hbar)
    hbar2_over_m = hbar**2 / _checks.per_coordinate("mass", mass, bead_shape).ravel()
    check_mass_unit(mass, units)
    lower, lengths, periodic, walls = _box(period, interval, bounds, bead_shape)
    n_beads = None if n_beads is None else _checks.whole("n_beads", n_beads)
    problem = _pose(potential, observable, (lower + lengths / 2).reshape(bead_shape))
    _checks.one_of("action", action, ("trotter", "suzuki_chin"))
    fourth_order = action == "suzuki_chin" and n_beads is not None
    if fourth_order and (problem.potential.shape or (n_beads or 0) % 2):
        raise ValueError(f"action={action!r} needs one level and even n_beads, not {n_beads}.")
    if not winding and n_beads is None:
        raise ValueError("winding=False describes a ring, but n_beads=None. Give n_beads.")
    problem = replace(problem, beta=beta, n_beads=n_beads)
    problem = replace(problem, fourth_order=fourth_order, winding=winding)

    n_axes = len(lengths)
    size = _FIRST_GRID[n_axes] if n_grid is None else _checks.whole("n_grid", n_grid, 4)
    grid = Grid(lower, lengths, periodic, walls, hbar2_over_m, size)
    needed = _BYTES_PER_ELEMENT * problem.rows(size, n_axes) ** 2
    require_bytes(needed, f"n_grid={size}", "Use a smaller n_grid.")

    coarse = problem.solve(replace(grid, n_points=max(3, 4 * size // 5)))[0]
    while True:
        value, scale, blocks = problem.solve(grid)
        change = np.max(abs(value - coarse) / np.maximum(scale, 1e-300))
        resolved = min(marginal.sum() for marginal in grid.marginals(blocks)) > 2
        finer = int(grid.n_points * (1.6 if n_axes == 1 else 1.2)) | 1
        settled = change <= _TOLERANCE and resolved
        if settled or n_grid or problem.rows(finer, n_axes) > _LARGEST_AUTOMATIC[n_axes]:
            break
        coarse = value
        grid = replace(grid, n_points=finer)

    ends = np.array([marginal[[0, -1]] for marginal in grid.marginals(blocks)])
    edge = np.max(ends, where=~(walls | periodic[:, None]), initial=0.0)
    if edge > _EDGE_DENSITY:
        raise ValueError(
            f"The grid is too narrow: at an end of interval={_checks.show(interval)} the density "
            f"is {edge:.0e} of its peak. Widen the interval, or give a wall there as bounds=."
        )
    if not settled:
        text = (
            f"The grid is too coarse: at n_grid={grid.n_points} the result still moves by "
            f"{change:.0e} of its size, or the density spans too few points. Raise n_grid, or "
            "narrow the interval."
        )
        _checks.warn_of([text])
    return value if np.ndim(value) else float(value)


def _box(period: Any, interval: Any, bounds: Any, bead_shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Give each axis's lower end and length, whether it is periodic, and which ends are walls."""
    n_axes = int(np.prod(bead_shape))
    periods = _checks.period_of(period, bead_shape)
    unbounded = np.outer([-np.inf, np.inf], np.ones(n_axes))
    walls = _checks.bounds_of(bounds, bead_shape, periods) or unbounded
    limits = np.reshape(walls, (2, n_axes)).T
    lengths = np.broadcast_to(np.inf if periods is None else periods, n_axes)
    periodic = np.isfinite(lengths)
    ends = np.where(periodic[:, None], np.outer(lengths, [-0.5, 0.5]), limits)
    if periodic.all() == (interval is not None) and (periodic.all() or np.isinf(ends).any()):
        raise ValueError(
            f"Got period={period} and interval={interval}. Give an interval if, and only if, some "
            "coordinate has neither a period nor two bounds."
        )
    if interval is not None:
        given = _checks.real_array("interval", interval)
        if fits := given.shape in ((2,), (n_axes, 2)):
            ends = np.where(periodic[:, None], ends, np.clip(given, limits[:, :1], limits[:, 1:]))
        if not (fits and np.isfinite(ends).all() and np.all(np.diff(ends) > 0)):
            raise ValueError(
                f"interval={_checks.show(interval)} is not allowed. Give finite (lower, upper), or "
                "one such pair per coordinate."
            )
    return ends[:, 0], np.diff(ends)[:, 0], periodic, ends == limits


def _pose(potential: BeadFunction, observable: Any, centre: np.ndarray) -> "_Problem":
    energy = BeadGraph("potential", potential, centre.shape)
    n_levels = count_levels(energy, centre) if energy.shape else 1
    if isinstance(observable, str):
        _checks.one_of("observable", observable, ["energy"])
        return _Problem(energy, None, n_levels)
    operator = BeadGraph("observable", observable, centre.shape)
    if energy.shape:
        check_level_operator(operator, n_levels, centre)
    return _Problem(energy, operator, n_levels)


@dataclass(frozen=True)
class _Problem:
    potential: BeadGraph
    operator: BeadGraph | None
    n_levels: int
    beta: float = 1.0
    n_beads: int | None = None
    fourth_order: bool = False
    winding: bool = True

    def rows(self, n_points: int, n_axes: int) -> int:
        return n_points**n_axes * self.n_levels

    def solve(self, grid: Grid) -> tuple[Any, Any, np.ndarray]:
        """The average, the size against which to judge its error, and the density's blocks."""
        matrices = _tabulate(self.potential, grid).reshape(-1, self.n_levels, self.n_levels)
        if self.n_beads is None:
            blocks, energy = quantum_density(grid, matrices, self.beta)
        else:
            blocks = self._ring(grid, matrices, self.beta)[0]
        if self.operator is None:
            if self.n_beads is not None:
                shift = 1e-4 * self.beta
                hot, cold = (self._ring(grid, matrices, self.beta + s)[1] for s in (-shift, shift))
                energy = (hot - cold) / (2 * shift)
            return energy, abs(energy) + 1 / self.beta, blocks
        values = _tabulate(self.operator, grid)
        if self.potential.shape and self.operator.shape:
            weights = blocks.swapaxes(1, 2)
            axes = 3
        else:
            weights = np.einsum("pii->p", blocks)
            axes = 1
        size = np.tensordot(abs(weights), abs(values), axes)
        return np.tensordot(weights, values, axes), size + 1e-7 * abs(values).max(), blocks

    def _ring(self, grid: Grid, matrices: np.ndarray, beta: float) -> tuple[np.ndarray, float]:
        n_beads = self.n_beads or 1
        actions = beta / n_beads * matrices
        between = None
        if self.fourth_order:
            gradient = grad(self.potential.value, self.potential.bead)
            forces = _tabulate(self.potential, grid, gradient).reshape(len(matrices), -1)
            squares = forces**2 @ grid.hbar2_over_m
            between = 4 / 3 * actions.ravel() + (beta / n_beads) ** 3 / 9 * squares
            actions = 2 / 3 * actions
        # A free ring that winds w times has the weight exp(-w² / 2 spread²).
        spreads = np.sqrt(beta * grid.hbar2_over_m) / grid.lengths
        n_twists = [1 + int(6.5 * x) for x in spreads * (grid.periodic & (not self.winding))]
        return ring_density(grid, actions, between, beta, n_beads, n_twists)


def _tabulate(graph: BeadGraph, grid: Grid, value: Any = None) -> np.ndarray:
    points = grid.points.reshape(-1, *graph.bead.type.shape)
    table = np.array([graph.at(np.asarray(point), value) for point in points])
    if not np.isfinite(table).all():
        where = points[np.argwhere(~np.isfinite(table))[0, 0]]
        raise ValueError(
            f"{graph.argument} is not finite at x={where.tolist()}. Choose an interval where it is."
        )
    return table
