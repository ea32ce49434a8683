"""The rings that users put in a model."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.actions import ACTIONS, Action, Trotter
from pimc_sampler.actions.explicit_levels import ExplicitLevels
from pimc_sampler.actions.summed_levels import SummedLevels
from pimc_sampler.forces import forces_of
from pimc_sampler.forces.function import FunctionForces
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph
from pimc_sampler.graphs.levels import count_levels, may_change_sign
from pimc_sampler.measure.description import Ring
from pimc_sampler.measure.refusals import require_compatible
from pimc_sampler.measure.registration import register
from pimc_sampler.paths import Bosons, Closed, Fermions, Matsubara, Path, Walled, Winding
from pimc_sampler.ring.springs import MAX_BEADS
from pimc_sampler.ring.units import DEFAULT_MASS, UNIT_SYSTEMS, beta_and_hbar, check_mass_unit

# A Matsubara path is interpolated by a dense matrix.
MAX_MODES = 1025
_log = logging.getLogger("pymc.pimc_sampler")


def RingPolymer(
    name: str,
    potential: BeadFunction,
    *,
    n_beads: int,
    beta: float | None = None,
    temperature: float | None = None,
    units: str | None = None,
    hbar: float | None = None,
    mass: ArrayLike = DEFAULT_MASS,
    bead_shape: tuple[int, ...] = (),
    period: ArrayLike | None = None,
    initval: ArrayLike | None = None,
    action: str = "trotter",
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    winding: bool = False,
    pressure: float | None = None,
    statistics: str | None = None,
) -> pt.TensorVariable:
    """Add a ring of shape `(n_beads, *bead_shape)` to the model, with log density -S_N.

    Parameters
    ----------
    potential
        A PyTensor function from one bead's coordinates to its energy.
    n_beads
        From 1 (the classical limit) to 2**20.
    beta, temperature
        Exactly one of them.
    units
        None (k_B = 1, and `hbar` is 1 unless given), "atomic" or "ase".
    mass
        A scalar, one value per entry of the first axis of `bead_shape`, or one per coordinate.
    period
        Coordinates are wrapped into [-period/2, period/2) before the potential and observables
        see them. In a list, None marks a coordinate without a period.
    initval
        One bead's position, or a whole ring. The default is the origin, or a point clear of walls.
    action
        "trotter" (error 1/N²) or "suzuki_chin" (1/N⁴, for even N).
    bounds
        Hard walls, as (low, high), each shaped like `period`. An infinite one is no wall.
    winding
        Whether paths may wind around the period, as a light, cold rotor's do.
    pressure
        Holds the pressure constant, in energy per volume. It needs a `pair_potential` with a box.
    statistics
        "bose" or "fermi" makes the entries of the first axis of `bead_shape` identical particles.
    """
    kind = action_named(action)
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (beta, temperature, units, hbar)
    path = path_with(Closed, n_beads, thermal, mass, bead_shape, period)
    path = _with_statistics(_with_boundaries(path, bounds, winding), statistics)
    return register(name, at_pressure(ring_with(kind, path, potential, initval, units), pressure))


def MultiLevelRingPolymer(
    name: str,
    potential: BeadFunction,
    *,
    n_beads: int,
    beta: float | None = None,
    temperature: float | None = None,
    units: str | None = None,
    hbar: float | None = None,
    mass: ArrayLike = DEFAULT_MASS,
    bead_shape: tuple[int, ...] = (),
    period: ArrayLike | None = None,
    initval: ArrayLike | None = None,
    action: str = "trotter",
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    winding: bool = False,
    marginalize: bool = True,
) -> pt.TensorVariable:
    """A `RingPolymer` whose `potential` returns a real symmetric (L, L) diabatic matrix.

    The levels are summed out exactly, and the weight's sign is recorded as `<name>_sign`. With
    `marginalize=False` they stay as the variable `<name>_levels`, for `SurfaceHopping`.
    """
    require_compatible(name, *action_named(action).traits, "levels")
    _checks.one_of("action", action, [Trotter.name])
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (beta, temperature, units, hbar)
    path = path_with(Closed, n_beads, thermal, mass, bead_shape, period)
    path = _with_boundaries(path, bounds, winding)
    ring = ring_with(Trotter, path, potential, initval, units)
    forces = FunctionForces(potential, path.springs.bead_shape)
    matrix, kind = forces.graph(), SummedLevels if marginalize else ExplicitLevels
    n_levels = count_levels(matrix, ring.first_bead)
    if may_change_sign(matrix, ring.first_bead):
        _log.warning(
            "The ring %r can have negative weights. Its raw posterior means are then not thermal "
            "averages: use thermal_average, which applies the sign.",
            name,
        )
    return register(name, replace(ring, action=kind(path, forces, n_levels)))


def MatsubaraPath(
    name: str,
    potential: BeadFunction,
    *,
    n_modes: int,
    beta: float | None = None,
    temperature: float | None = None,
    units: str | None = None,
    hbar: float | None = None,
    mass: ArrayLike = DEFAULT_MASS,
    bead_shape: tuple[int, ...] = (),
    period: ArrayLike | None = None,
    initval: ArrayLike | None = None,
) -> pt.TensorVariable:
    """The continuous loop, truncated to its `n_modes` lowest Matsubara modes (odd, up to 1025).

    The variable holds the loop's values at `n_modes` equally spaced times, which fix the modes.
    The other arguments are those of `RingPolymer`.
    """
    n_modes = _checks.whole("n_modes", n_modes, most=MAX_MODES)
    if n_modes % 2 == 0:
        raise ValueError(
            f"n_modes={n_modes} is even, but modes come as a centroid and sine-cosine pairs. "
            f"Use n_modes={n_modes + 1}."
        )
    thermal = (beta, temperature, units, hbar)
    path = path_with(Matsubara, n_modes, thermal, mass, bead_shape, period)
    return register(name, ring_with(Trotter, path, potential, initval, units))


def action_named(action: str) -> type[Action]:
    by_name = {kind.name: kind for kind in ACTIONS}
    _checks.one_of("action", action, by_name)
    return by_name[action]


def path_with(
    kind: type[Path],
    n_beads: int,
    thermal: tuple[Any, Any, Any, Any],
    mass: ArrayLike,
    bead_shape: tuple[int, ...],
    period: ArrayLike | None,
) -> Path:
    bead_shape = _checks.bead_shape_of(bead_shape)
    masses = _checks.per_coordinate("mass", mass, bead_shape)
    springs = kind.springs_type(n_beads, *beta_and_hbar(*thermal), masses)
    check_mass_unit(mass, thermal[2], stacklevel=3)
    return kind(springs, _checks.period_of(period, bead_shape))


def _with_boundaries(path: Path, bounds: Any, winding: bool) -> Path:
    _checks.one_of("winding", winding, (False, True))
    walls = _checks.bounds_of(bounds, path.springs.bead_shape, path.period)
    if winding and path.period is None:
        raise ValueError("winding=True, but period=None. Give the period to wind around.")
    kind = Winding if winding else Closed if walls is None else Walled
    return kind(path.springs, path.period, walls)


def _with_statistics(path: Path, statistics: str | None) -> Path:
    _checks.one_of("statistics", statistics, (None, "bose", "fermi"))
    mass = path.springs.mass
    if statistics is not None and not mass.ndim:
        raise ValueError(f"statistics={statistics!r} needs particles. Give bead_shape=(n, ...).")
    if statistics is None or len(mass) == 1:
        return path
    return (Bosons if statistics == "bose" else Fermions)(path.springs, path.period, path.bounds)


def _clear_of_walls(path: Path, start: np.ndarray | None) -> np.ndarray | None:
    if path.bounds is None:
        return start
    (low, high), springs = path.bounds, path.springs
    if start is None:
        margin = np.minimum(springs.hbar * np.sqrt(springs.beta / springs.mass), (high - low) / 2)
        return np.where((low < 0) & (high > 0), 0.0, np.clip(0.0, low + margin, high - margin))
    if not np.all((low < start) & (start < high)):
        raise ValueError(
            f"initval={_checks.show(start)} is not between the bounds {_checks.show(low)} and "
            f"{_checks.show(high)}. Give a start strictly inside them."
        )
    return start


def ring_with(
    kind: type[Action], path: Path, potential: Any, initval: ArrayLike | None, units: Any
) -> Ring:
    springs, bead_shape = path.springs, path.springs.bead_shape
    start = None if initval is None else _checks.real_array("initval", initval)
    if start is not None and not (
        start.shape in ((), bead_shape, springs.shape) and np.isfinite(start).all()
    ):
        raise ValueError(
            f"initval={_checks.show(initval)}, of shape {start.shape}, is not allowed. Give "
            f"finite values for one bead, shape {bead_shape}, or the ring, shape {springs.shape}."
        )
    start = _clear_of_walls(path, start)
    forces = forces_of(potential, path.point_shape)
    if path.parity:
        near = np.broadcast_to(0.0 if start is None else start, springs.shape)[0]
        path.require_symmetric(BeadGraph("potential", potential, bead_shape), near)
    box = forces.box() if len(bead_shape) == 2 else None
    return Ring(kind(path, forces), start, UNIT_SYSTEMS.get(units), box)


def at_pressure(ring: Ring, pressure: float | None) -> Ring:
    if pressure is None:
        return ring
    value = _checks.real_array("pressure", pressure)
    if value.ndim or not np.isfinite(value):
        raise ValueError(f"pressure={_checks.show(pressure)} is not allowed. Give one number.")
    if ring.box is not None and not ring.forces.opaque:
        ring.forces.prepare_for_pressure()
    return replace(ring, pressure=float(value))
