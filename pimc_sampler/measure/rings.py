"""The rings that users put in a model."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks, _names
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph
from pimc_sampler.graphs.levels import count_levels, may_change_sign
from pimc_sampler.measure import actions
from pimc_sampler.measure.description import Ring
from pimc_sampler.measure.records import add_dim, bead_dims, describe_ring
from pimc_sampler.measure.variables import BeadsRV, LevelsRV
from pimc_sampler.ring.springs import MAX_BEADS, Springs
from pimc_sampler.ring.units import UNIT_SYSTEMS, beta_and_hbar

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
    mass: ArrayLike = 1.0,
    bead_shape: tuple[int, ...] = (),
    period: ArrayLike | None = None,
    initval: ArrayLike | None = None,
    action: str = "trotter",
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
        see them. Springs are never wrapped.
    initval
        One bead's position, or a whole ring. The default is the origin.
    action
        "trotter" (error 1/N²) or "suzuki_chin" (1/N⁴, for even N).
    """
    _checks.one_of("action", action, ("trotter", "suzuki_chin"))
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    if action == "suzuki_chin" and n_beads % 2:
        raise ValueError(
            f'n_beads={n_beads} is odd, and action="suzuki_chin" takes beads in pairs. '
            f"Use n_beads={n_beads + 1}."
        )
    thermal = (beta, temperature, units, hbar)
    ring = _describe(potential, n_beads, thermal, mass, bead_shape, period, initval, action)
    return _register(name, ring)


def MultiLevelRingPolymer(
    name: str,
    potential: BeadFunction,
    *,
    n_beads: int,
    beta: float | None = None,
    temperature: float | None = None,
    units: str | None = None,
    hbar: float | None = None,
    mass: ArrayLike = 1.0,
    bead_shape: tuple[int, ...] = (),
    period: ArrayLike | None = None,
    initval: ArrayLike | None = None,
    action: str = "trotter",
    marginalize: bool = True,
) -> pt.TensorVariable:
    """A `RingPolymer` whose `potential` returns a real symmetric (L, L) diabatic matrix.

    The levels are summed out exactly, and the weight's sign is recorded as `<name>_sign`. With
    `marginalize=False` they stay as the variable `<name>_levels`, for `SurfaceHopping`.
    """
    if action != "trotter":
        raise ValueError(
            f'action={action!r} has no estimators for several levels. Use action="trotter".'
        )
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (beta, temperature, units, hbar)
    ring = _describe(potential, n_beads, thermal, mass, bead_shape, period, initval, action)
    matrix = BeadGraph("potential", potential, ring.springs.bead_shape)
    n_levels = count_levels(matrix, first_bead(ring))
    if may_change_sign(matrix, first_bead(ring)):
        _log.warning(
            "The ring %r can have negative weights. Its raw posterior means are then not thermal "
            "averages: use thermal_average, which applies the sign.",
            name,
        )
    return _register(name, replace(ring, n_levels=n_levels, marginalize=bool(marginalize)))


def MatsubaraPath(
    name: str,
    potential: BeadFunction,
    *,
    n_modes: int,
    beta: float | None = None,
    temperature: float | None = None,
    units: str | None = None,
    hbar: float | None = None,
    mass: ArrayLike = 1.0,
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
    ring = _describe(potential, n_modes, thermal, mass, bead_shape, period, initval, "matsubara")
    return _register(name, ring)


def first_bead(ring: Ring) -> np.ndarray:
    return np.broadcast_to(0.0 if ring.initval is None else ring.initval, ring.springs.shape)[0]


def _describe(
    potential: BeadFunction,
    n_beads: int,
    thermal: tuple[Any, Any, Any, Any],
    mass: ArrayLike,
    bead_shape: tuple[int, ...],
    period: ArrayLike | None,
    initval: ArrayLike | None,
    action: str,
) -> Ring:
    bead_shape = _checks.bead_shape_of(bead_shape)
    masses = _checks.per_coordinate("mass", mass, bead_shape)
    springs = Springs(n_beads, *beta_and_hbar(*thermal), masses, action == "matsubara")
    start = None if initval is None else _checks.real_array("initval", initval)
    if start is not None and not (
        start.shape in ((), bead_shape, springs.shape) and np.isfinite(start).all()
    ):
        raise ValueError(
            f"initval={_checks.show(initval)}, of shape {start.shape}, is not allowed. Give "
            f"finite values for one bead, shape {bead_shape}, or the ring, shape {springs.shape}."
        )
    lengths = _checks.period_of(period, bead_shape)
    return Ring(springs, potential, action, lengths, start, UNIT_SYSTEMS.get(thermal[2]))


def _register(name: str, ring: Ring) -> pt.TensorVariable:
    model = pm.modelcontext(None)
    if not isinstance(name, str):
        raise TypeError(f'name={_checks.show(name)} is not a string. Start with a name, like "q".')
    springs = ring.springs
    beads = BeadsRV(ring).variable(springs.shape)
    levels = None if ring.marginalize else LevelsRV(ring).variable((springs.n_beads,))
    # Built first, so that a bad potential leaves the model as it was.
    action = actions.potential_action(ring, beads, levels)

    full_name = model.name_for(name)
    if full_name in model.named_vars:
        raise ValueError(f"name={name!r} is already in the model. Choose another.")
    along = add_dim(model, full_name + _names.BEAD_DIM, np.arange(springs.n_beads))
    model.register_rv(beads, name, dims=(along, *bead_dims(model, full_name, springs.bead_shape)))
    if levels is not None:
        model.register_rv(levels, name + _names.LEVELS, dims=(along,))
    pm.Potential(name + _names.POTENTIAL_TERM, -action)
    if ring.n_levels:
        pm.Deterministic(name + _names.SIGN, actions.weight_sign(ring, beads, levels))
    describe_ring(model, full_name, ring)
    return beads
