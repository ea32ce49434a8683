"""Control variates of a draw, from the gradient that the chain already has.

For a continuous field φ, div φ + φ·∇log π has mean zero. Here φ = K h, where h acts bead by bead
and the filter K is diagonal in normal modes. Each h is taken with four filters: the first passes
the centroid alone, and the rest the internal modes. So each h gives four numbers,
K₀₀ Σ div h + h·K∇log π.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import entry_in_place, in_place, summing
from pimc_sampler._jit.signatures import Floats1, Floats2, Floats3, Struct
from pimc_sampler.numerics.vector_math import sin_cos
from pimc_sampler.sampler.state import Density, Draws, Measured
from pimc_sampler.sampler.transforms import each_to_beads

N_FILTERS = 4
BOND_POWERS = 3


class CoordinateField(Struct):
    # Each filter's K₀₀.
    diagonals: Annotated[np.ndarray, float, N_FILTERS]
    centre: float
    wave_number: float
    is_line: bool
    group: int


class Places(NamedTuple):
    """The offsets at which the parts of a draw's results begin."""

    spreads: int
    coordinates: int
    anchors: int
    bonds: int
    lengths: int
    own: int
    end: int


class FieldTable(NamedTuple):
    """The vector fields from which a ring's control variates are made."""

    coordinates: Annotated[np.ndarray, CoordinateField, 1]
    # See `shape_distances`.
    bonds: Floats2
    # The internal filters, with an entry for each mode of each coordinate.
    filters: Floats2
    n_groups: int
    n_waves: int
    has_cross_terms: bool
    n_axes: int
    # The observables' own fields, each with its Hessian, begin here in a row of outputs.
    n_own: int
    first_own: int
    # What a draw gets that is not wanted.
    blank: float
    places: Places


class Work(NamedTuple):
    # K∇log π for the internal filters, on the modes and on the beads.
    on_modes: Floats2
    on_beads: Floats2
    # That for each filter, coordinate and bead. And the beads, by coordinate.
    pulls: Floats3
    positions: Floats2
    # Room for four functions along the ring, and for one field's four numbers.
    lines: Floats2
    linear: Floats1


@summing
def _add(pulls: np.ndarray, c: int, h: np.ndarray, factor: float, out: np.ndarray) -> None:
    """h·K∇log π times `factor`, where h is along the coordinate `c`."""
    u0 = pulls[0, c]
    u1 = pulls[1, c]
    u2 = pulls[2, c]
    u3 = pulls[3, c]
    a = b = d = e = 0.0
    for j in range(len(h)):
        a += h[j] * u0[j]
        b += h[j] * u1[j]
        d += h[j] * u2[j]
        e += h[j] * u3[j]
    out[0] += factor * a
    out[1] += factor * b
    out[2] += factor * d
    out[3] += factor * e


@in_place
def _add_divergence(coordinate: CoordinateField, divergence: float, out: np.ndarray) -> None:
    for k in range(N_FILTERS):
        out[k] += coordinate.diagonals[k] * divergence


@summing
def _total(values: np.ndarray) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total


@in_place
def _gather(source: np.ndarray, c: int, width: int, out: np.ndarray) -> None:
    """Copy one coordinate of all beads to `out`."""
    if width == 1:
        for j in range(len(out)):
            out[j] = source[j]
    else:
        for j in range(len(out)):
            out[j] = source[np.uint64(j * width + c)]


@in_place
def _apply_filters(plan: FieldTable, work: Work, density: Density, draws: Draws, draw: int) -> None:
    width, n_beads = work.positions.shape
    modes = draws.modes[draw]
    force = draws.force[draw]
    for k in range(N_FILTERS - 1):
        filtered = work.on_modes[k]
        diagonal = plan.filters[k]
        for i in range(modes.size):
            filtered[i] = diagonal[i] * (force[i] - density.stiffness[i] * modes[i])
    each_to_beads(density.transform, work.on_modes, work.on_beads)
    for c in range(width):
        _gather(draws.beads[draw], c, width, work.positions[c])
        for k in range(1, N_FILTERS):
            _gather(work.on_beads[k - 1], c, width, work.pulls[k, c])
        uniform = work.pulls[0, c]
        value = plan.coordinates[c].diagonals[0] * math.sqrt(n_beads) * force[c]
        for j in range(n_beads):
            uniform[j] = value


@in_place
def _waves(work: Work, coordinate: CoordinateField, c: int, n_waves: int, out: np.ndarray) -> None:
    """h = sin(kx)/k and cos(kx)/k. Unlike powers they are bounded, so their tails are light."""
    x = work.positions[c]
    sine = work.lines[0]
    cosine = work.lines[1]
    first_sine = work.lines[2]
    first_cosine = work.lines[3]
    centre = coordinate.centre
    wave_number = coordinate.wave_number
    for j in range(len(x)):
        first_sine[j], first_cosine[j] = sin_cos(wave_number * (x[j] - centre))
    for j in range(len(x)):
        sine[j] = first_sine[j]
        cosine[j] = first_cosine[j]
    for order in range(1, n_waves + 1):
        odd = out[(2 * order - 2) * N_FILTERS :]
        even = out[(2 * order - 1) * N_FILTERS :]
        _add(work.pulls, c, sine, 1 / (order * wave_number), odd)
        _add_divergence(coordinate, _total(cosine), odd)
        _add(work.pulls, c, cosine, 1 / (order * wave_number), even)
        _add_divergence(coordinate, -_total(sine), even)
        for j in range(len(x) if order < n_waves else 0):
            s = sine[j]
            t = cosine[j]
            sine[j] = s * first_cosine[j] + t * first_sine[j]
            cosine[j] = t * first_cosine[j] - s * first_sine[j]


@in_place
def _coordinates(plan: FieldTable, work: Work, out: np.ndarray) -> None:
    """h = 1, each coordinate, and waves of it. Coordinates of one group are summed."""
    width, n_beads = work.positions.shape
    places = plan.places
    field = work.lines[0]
    per_group = (places.anchors - places.coordinates) // plan.n_groups
    for c in range(width):
        coordinate = plan.coordinates[c]
        group = coordinate.group
        mine = out[places.coordinates + group * per_group :]
        mine[0] += work.pulls[0, c, 0] * coordinate.wave_number
        crossed = mine[2 + 2 * N_FILTERS * plan.n_waves :]
        for offset in range(width if plan.has_cross_terms else 1):
            other = (c + offset) % width
            x = work.positions[other]
            centre = plan.coordinates[other].centre
            for j in range(n_beads):
                field[j] = x[j] - centre
            if offset:
                _add(work.pulls, c, field, 1.0, crossed[(offset - 1) * N_FILTERS :])
                continue
            work.linear[:] = 0.0
            _add(work.pulls, c, field, 1.0, work.linear)
            _add_divergence(coordinate, float(n_beads), work.linear)
            for k in range(1, N_FILTERS):
                out[places.spreads + group * (N_FILTERS - 1) + k - 1] += work.linear[k]
            if coordinate.is_line:
                mine[1] += work.linear[0]
                distance = _total(field) / n_beads * coordinate.wave_number
                out[places.anchors + group] += distance if plan.n_groups == width else distance**2
        if plan.n_waves:
            _waves(work, coordinate, c, plan.n_waves, mine[2:])


@in_place
def _bond(plan: FieldTable, work: Work, bond: np.ndarray, out: np.ndarray) -> float:
    """h = (r/r₀ - 1)^p ∇r for a pair of atoms. Returns the mean of r/r₀."""
    first = int(bond[0]) * plan.n_axes
    second = int(bond[1]) * plan.n_axes
    usual = bond[3]
    length = work.lines[0]
    size = work.lines[1]
    slope = work.lines[2]
    field = work.lines[3]
    n_beads = len(field)
    length[:] = 0.0
    for axis in range(plan.n_axes):
        here = work.positions[first + axis]
        there = work.positions[second + axis]
        for j in range(n_beads):
            length[j] += (here[j] - there[j]) ** 2
    for j in range(n_beads):
        length[j] = math.sqrt(length[j])
        size[j] = usual
        slope[j] = 0.0
    for power in range(BOND_POWERS):
        mine = out[power * N_FILTERS :]
        for axis in range(plan.n_axes):
            here = work.positions[first + axis]
            there = work.positions[second + axis]
            divergence = 0.0
            for j in range(n_beads):
                along = (here[j] - there[j]) / length[j]
                field[j] = size[j] * along
                divergence += slope[j] * along**2 + size[j] * (1 - along**2) / length[j]
            for c, sign in ((first + axis, 1.0), (second + axis, -1.0)):
                _add(work.pulls, c, field, sign, mine)
                _add_divergence(plan.coordinates[c], divergence, mine)
        for j in range(n_beads):
            slope[j] = (power + 1) * size[j] / usual
            size[j] *= length[j] / usual - 1
    return _total(length) / n_beads / usual


@entry_in_place
def evaluate(
    plan: FieldTable, work: Work, density: Density, rings: Measured, into: Floats2
) -> None:
    """Fill a row of `into` for each of the rings."""
    draws, wanted, outputs = rings
    width, n_beads = work.positions.shape
    places = plan.places
    for draw in range(len(into)):
        out = into[draw]
        out[:] = 0.0 if wanted[draw] else plan.blank
        if not wanted[draw]:
            continue
        _apply_filters(plan, work, density, draws, draw)
        _coordinates(plan, work, out)
        for number in range(len(plan.bonds)):
            kind = int(plan.bonds[number, 2])
            mine = out[places.bonds + kind * BOND_POWERS * N_FILTERS :]
            out[places.lengths + kind] += _bond(plan, work, plan.bonds[number], mine)
        for index in range(plan.n_own):
            field = outputs[draw, plan.first_own + index * (n_beads + width) * width :]
            mine = out[places.own + index * N_FILTERS :]
            for c in range(width):
                _gather(field, c, width, work.lines[0])
                _add(work.pulls, c, work.lines[0], 1.0, mine)
                _add_divergence(plan.coordinates[c], field[(n_beads + c) * width + c], mine)
