"""From users' arguments to the checked parts of a ring."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pimc_sampler import _checks, _names
from pimc_sampler._memory import require_bytes
from pimc_sampler.forces import forces_of
from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.methods.exchange.paths import Bosons, Fermions
from pimc_sampler.methods.pressure.barostat import Barostat
from pimc_sampler.methods.winding.path import Winding
from pimc_sampler.methods.winding.weight import share_at_the_start
from pimc_sampler.periodic import BAROSTATS
from pimc_sampler.ring.actions import ACTIONS, Action
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.dims import Dims
from pimc_sampler.ring.paths import Closed, Path, Walled
from pimc_sampler.ring.records import record_constant
from pimc_sampler.ring.registration import register
from pimc_sampler.springs import Springs
from pimc_sampler.thresholds import LEAST_WINDING, WINDING_WEIGHT
from pimc_sampler.units import UNIT_SYSTEMS, beta_and_hbar, check_mass_unit

_MOST_NUMBERS = 2**28
# What a chain takes for each coordinate of each bead, and for each pair of identical particles and
# each of their coordinates. `examples/benchmarks/memory.py` measures them.
_BYTES_A_NUMBER = 800
_BYTES_A_LINK = 130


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
    size = n_beads * math.prod(bead_shape)
    asked = f"{kind.size_argument}={n_beads} with {bead_shape=}"
    if size > _MOST_NUMBERS:
        raise ValueError(
            f"{asked} makes {size:.3g} numbers, and the limit is {_MOST_NUMBERS:.3g}. Use fewer."
        )
    require_bytes(_BYTES_A_NUMBER * size, asked, "Use fewer beads or atoms.")
    masses = _checks.per_coordinate("mass", mass, bead_shape)
    springs = Springs(n_beads, *beta_and_hbar(*thermal), masses, kind.spectrum)
    check_mass_unit(mass, thermal[2])
    return kind(springs, _checks.period_of(period, bead_shape))


def with_boundaries(path: Path, bounds: Any, winding: bool | None) -> Path:
    _checks.one_of("winding", winding, (None, False, True))
    walls = _checks.bounds_of(bounds, path.springs.bead_shape, path.period)
    if winding and path.period is None:
        raise ValueError("winding=True, but period=None. Give the period to wind around.")
    kind = Winding if winding else Closed if walls is None else Walled
    return kind(path.springs, path.period, walls)


def register_ring(name: str, ring: Ring, winding: bool | None, dims: Dims) -> pt.TensorVariable:
    """Put a ring in the model. Unless `winding` is given, its paths wind if that matters."""
    path = ring.path
    share = share_at_the_start(ring) if winding is None else 0.0
    is_plain = type(path) in (Closed, Walled) and ring.pressure is None
    if share > WINDING_WEIGHT and not is_plain:
        raise ValueError(
            f"Paths that wind around period={_checks.show(path.period)} have about {share:.1g} of "
            "the weight, but cannot go with statistics=, max_frequency= or pressure=. Drop that, "
            "or give winding=False to leave those paths out."
        )
    if share > LEAST_WINDING and is_plain:
        path = Winding(path.springs, path.period, path.bounds)
        ring = replace(ring, action=replace(ring.action, path=path))
    q = register(name, ring, dims)
    if path.period is not None and (share or winding is False):
        record_constant(q.name + _names.WINDING_SHARE, share)
    return q


def with_statistics(path: Path, statistics: str | None) -> Path:
    _checks.one_of("statistics", statistics, (None, "bose", "fermi"))
    mass = path.springs.mass
    if statistics is not None and not mass.ndim:
        raise ValueError(f"statistics={statistics!r} needs particles. Give bead_shape=(n, ...).")
    if statistics is None or len(mass) == 1:
        return path
    links = _BYTES_A_LINK * max(mass[0].size, 2) * len(mass) ** 2 / 2
    asked = f"{statistics=} for {len(mass)} particles"
    require_bytes(links + _BYTES_A_NUMBER * math.prod(path.springs.shape), asked, "Use fewer.")
    return (Bosons if statistics == "bose" else Fermions)(path.springs, path.period, path.bounds)


def _clear_of_walls(path: Path, start: np.ndarray | None) -> np.ndarray | None:
    if path.bounds is None:
        return start
    low, high = path.bounds
    if start is None:
        margin = np.minimum(path.springs.wavelength, (high - low) / 2)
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
    springs = path.springs
    bead_shape = path.springs.bead_shape
    start = None if initval is None else _checks.real_array("initval", initval)
    shapes = (), bead_shape, springs.shape
    if start is not None and not (start.shape in shapes and np.isfinite(start).all()):
        raise ValueError(
            f"initval={_checks.show(initval)}, of shape {start.shape}, is not allowed. Give "
            f"finite values for one bead, shape {bead_shape}, or the ring, shape {springs.shape}."
        )
    start = _clear_of_walls(path, start)
    forces = forces_of(potential, path.point_shape)
    if path.parity:
        near = np.broadcast_to(0.0 if start is None else start, springs.shape)[0]
        path.require_symmetric(BeadGraph("potential", potential, bead_shape), near)
    if pairs := forces.bytes_for_pairs(springs.n_beads * path.points_per_bead):
        require_bytes(
            pairs + _BYTES_A_NUMBER * math.prod(springs.shape),
            f"The sum over the pairs of {bead_shape[0]} atoms, with n_beads={springs.n_beads},",
            "Give a cutoff, or a shorter one, or use fewer beads or atoms.",
        )
    cell = forces.find_cell() if len(bead_shape) == 2 else None
    if cell is not None:
        forces.require_units(units)
    return Ring(kind(path, forces), start, UNIT_SYSTEMS.get(units), cell)


def at_pressure(ring: Ring, pressure: float | None, barostat: str) -> Ring:
    _checks.one_of("barostat", barostat, BAROSTATS)
    if barostat != "isotropic" and pressure is None:
        raise ValueError(f"{barostat=} changes the cell, but pressure=None. Give a pressure.")
    if barostat != "isotropic" and ring.cell and len(ring.cell.start) not in (2, 3):
        raise ValueError(f"{barostat=} needs atoms in two or three dimensions. Drop it.")
    if pressure is None:
        return ring
    value = _checks.real_array("pressure", pressure)
    if value.ndim or not np.isfinite(value):
        raise ValueError(f"pressure={_checks.show(pressure)} is not allowed. Give one number.")
    if ring.cell is not None and not ring.forces.is_external:
        ring.forces.prepare_for_pressure(ring.cell, ring.first_bead)
    return replace(ring, pressure=float(value), barostat=barostat, more_terms=(Barostat(),))
