"""The rings that users put in a model."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks, _names
from pimc_sampler.actions import ACTIONS, Action, Trotter
from pimc_sampler.actions.explicit_levels import ExplicitLevels
from pimc_sampler.actions.summed_levels import SummedLevels
from pimc_sampler.forces import forces_of
from pimc_sampler.forces.function import FunctionForces
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.graphs.levels import count_levels, may_change_sign
from pimc_sampler.measure.description import Ring
from pimc_sampler.measure.records import add_dim, bead_dims, describe_ring
from pimc_sampler.measure.refusals import require_compatible
from pimc_sampler.measure.variables import BeadsRV, LevelsRV
from pimc_sampler.paths import Closed, Matsubara, Path, Walled, Winding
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
    """
    kind = _action_named(action)
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (beta, temperature, units, hbar)
    path = _path(Closed, n_beads, thermal, mass, bead_shape, period)
    path = _with_boundaries(path, bounds, winding)
    return _register(name, _ring(kind, path, potential, initval, units))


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
    require_compatible(name, *_action_named(action).traits, "levels")
    _checks.one_of("action", action, [Trotter.name])
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (beta, temperature, units, hbar)
    path = _path(Closed, n_beads, thermal, mass, bead_shape, period)
    path = _with_boundaries(path, bounds, winding)
    ring = _ring(Trotter, path, potential, initval, units)
    forces = FunctionForces(potential, path.springs.bead_shape)
    matrix, kind = forces.graph(), SummedLevels if marginalize else ExplicitLevels
    n_levels = count_levels(matrix, ring.first_bead)
    if may_change_sign(matrix, ring.first_bead):
        _log.warning(
            "The ring %r can have negative weights. Its raw posterior means are then not thermal "
            "averages: use thermal_average, which applies the sign.",
            name,
        )
    return _register(name, replace(ring, action=kind(path, forces, n_levels)))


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
    path = _path(Matsubara, n_modes, thermal, mass, bead_shape, period)
    return _register(name, _ring(Trotter, path, potential, initval, units))


def _action_named(action: str) -> type[Action]:
    by_name = {kind.name: kind for kind in ACTIONS}
    _checks.one_of("action", action, by_name)
    return by_name[action]


def _path(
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


def _ring(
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
    return Ring(kind(path, forces_of(potential, bead_shape)), start, UNIT_SYSTEMS.get(units))


def _register(name: str, ring: Ring) -> pt.TensorVariable:
    model = pm.modelcontext(None)
    if not isinstance(name, str):
        raise TypeError(f'name={_checks.show(name)} is not a string. Start with a name, like "q".')
    require_compatible(name, *ring.traits)
    springs, stride = ring.springs, ring.action.stride
    if spare := -springs.n_beads % stride:
        raise ValueError(
            f'n_beads={springs.n_beads} does not suit action="{ring.action.name}", which takes '
            f"beads {stride} at a time. Use n_beads={springs.n_beads + spare}."
        )
    beads = BeadsRV(ring).variable(springs.shape)
    levels = LevelsRV(ring).variable((springs.n_beads,)) if ring.action.has_level_variable else None
    # Built first, so that a bad potential leaves the model as it was.
    action = ring.action.potential_share(beads, levels)
    if not ring.path.is_plain:
        action += ring.path.extra_action(beads)

    full_name = model.name_for(name)
    if full_name in model.named_vars:
        raise ValueError(f"name={name!r} is already in the model. Choose another.")
    along = add_dim(model, full_name + _names.BEAD_DIM, np.arange(springs.n_beads))
    model.register_rv(beads, name, dims=(along, *bead_dims(model, full_name, springs.bead_shape)))
    if levels is not None:
        model.register_rv(levels, name + _names.LEVELS, dims=(along,))
    pm.Potential(name + _names.POTENTIAL_TERM, -action)
    if (sign := ring.action.sign(beads, levels)) is not None:
        pm.Deterministic(name + _names.SIGN, sign)
    describe_ring(model, full_name, ring)
    return beads
