"""The rings that users put in a model."""

import logging
from dataclasses import replace

import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.forces.function import FunctionForces
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph
from pimc_sampler.graphs.frozen import FrozenFunction
from pimc_sampler.methods.levels.explicit import ExplicitLevels
from pimc_sampler.methods.levels.ops import count_levels, may_change_sign
from pimc_sampler.methods.levels.summed import SummedLevels
from pimc_sampler.model import assembly
from pimc_sampler.model.frequencies import economised
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.dims import Dims
from pimc_sampler.ring.paths import Closed, Matsubara
from pimc_sampler.ring.registration import register
from pimc_sampler.ring.terms import require_compatible
from pimc_sampler.springs import MAX_BEADS
from pimc_sampler.units import DEFAULT_MASS

# A Matsubara path is interpolated by a dense matrix.
MAX_MODES = 1025
_MOST_LEVELS = 64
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
    winding: bool | None = None,
    pressure: float | None = None,
    statistics: str | None = None,
    barostat: str = "isotropic",
    max_frequency: float | str | None = None,
    dims: Dims = None,
) -> pt.TensorVariable:
    """Add a ring of shape `(n_beads, *bead_shape)` to the model, with log density -S_N.

    Parameters
    ----------
    name
        The variable's name.
    potential
        A PyTensor function from one bead's coordinates to its energy.
    n_beads
        From 1 (the classical limit) to 2**20.
    beta, temperature
        Exactly one of them.
    units
        None (k_B = 1), "atomic", "ase" or "openmm".
    hbar
        Without `units`: ħ, by default 1.
    bead_shape
        The shape of one bead's coordinates, such as `(n_atoms, 3)`. The default is one number.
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
        Whether paths may wind around the period, as a light, cold rotor's do. By default they do
        wherever such paths have weight. False leaves them out, as in an endless lattice.
    pressure
        Holds the pressure constant, in energy per volume. The potential needs a periodic box.
    barostat
        What the pressure may change: the volume ("isotropic"), the lengths of the cell's edges
        ("anisotropic"), or its whole shape ("flexible"). The last two are for solids.
    statistics
        "bose" or "fermi" makes the entries of the first axis of `bead_shape` identical particles.
    max_frequency
        Gives economised springs, which need fewer beads. They are fitted to vibrations up to this
        frequency: in 1/cm with `units`, and else angular. "auto" finds it from the start.
    dims
        Names for its axes, as for any PyMC variable. The first is that of the beads.

    Returns
    -------
    The model's variable for the beads, which estimators take as `q`.
    """
    kind = assembly.action_named(action)
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (beta, temperature, units, hbar)
    path = assembly.path_with(Closed, n_beads, thermal, mass, bead_shape, period)
    path = assembly.with_statistics(assembly.with_boundaries(path, bounds, winding), statistics)
    ring = assembly.ring_with(kind, path, potential, initval, units)
    ring = economised(name, ring, max_frequency)
    return assembly.register_ring(
        name, assembly.at_pressure(ring, pressure, barostat), winding, dims
    )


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
    winding: bool | None = None,
    marginalize: bool = True,
    dims: Dims = None,
) -> pt.TensorVariable:
    """A `RingPolymer` whose `potential` returns a real symmetric (L, L) diabatic matrix.

    Parameters
    ----------
    name, potential, n_beads, beta, temperature, units, hbar, mass, bead_shape, period
        As for `RingPolymer`, with at most 64 levels.
    initval, action, bounds, winding
        Likewise, but the only action is "trotter".
    marginalize
        True sums the levels out exactly. False keeps them as the variable `<name>_levels`.
    dims
        Names for its axes, as for any PyMC variable. The first is that of the beads.

    Returns
    -------
    The variable for the beads. The weight's sign is recorded as `<name>_sign`.
    """
    require_compatible(name, [assembly.action_named(action)], SummedLevels.traits)
    _checks.one_of("action", action, [Trotter.name])
    n_beads = _checks.whole("n_beads", n_beads, most=MAX_BEADS)
    thermal = (beta, temperature, units, hbar)
    path = assembly.path_with(Closed, n_beads, thermal, mass, bead_shape, period)
    path = assembly.with_boundaries(path, bounds, winding)
    potential = FrozenFunction("potential", potential, path.springs.bead_shape, _MOST_LEVELS)
    matrix = BeadGraph("potential", potential, path.springs.bead_shape)
    ring = assembly.ring_with(Trotter, path, potential, initval, units)
    forces = FunctionForces(potential, path.springs.bead_shape)
    kind = SummedLevels if marginalize else ExplicitLevels
    n_levels = count_levels(matrix, ring.first_bead)
    if may_change_sign(matrix, ring.first_bead):
        _log.warning(
            "The ring %r can have negative weights. Its raw posterior means are then not thermal "
            "averages: use thermal_average, which applies the sign.",
            name,
        )
    ring = replace(ring, action=kind(path, forces, n_levels))
    return assembly.register_ring(name, ring, winding, dims)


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
    dims: Dims = None,
) -> pt.TensorVariable:
    """The continuous loop, truncated to its `n_modes` lowest Matsubara modes (odd, up to 1025).

    Parameters
    ----------
    name, potential, beta, temperature, units, hbar, mass, bead_shape, period, initval
        As for `RingPolymer`.
    n_modes
        The number of modes that are kept.
    dims
        Names for its axes, as for any PyMC variable. The first is that of the beads.

    Returns
    -------
    A variable with the loop's values at `n_modes` equally spaced times, which fix the modes.
    """
    n_modes = _checks.whole("n_modes", n_modes, most=MAX_MODES)
    if n_modes % 2 == 0:
        raise ValueError(
            f"n_modes={n_modes} is even, but modes come as a centroid and sine-cosine pairs. "
            f"Use n_modes={n_modes + 1}."
        )
    thermal = (beta, temperature, units, hbar)
    path = assembly.path_with(Matsubara, n_modes, thermal, mass, bead_shape, period)
    return register(name, assembly.ring_with(Trotter, path, potential, initval, units), dims)
