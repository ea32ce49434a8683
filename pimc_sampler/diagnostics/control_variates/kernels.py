"""Control variates of a draw, from the gradient that the chain already has.

For a continuous field φ, div φ + φ·∇log π has mean zero. Here φ = K h, where h acts bead by
bead and K is diagonal in normal modes. Each h is taken with four K: the first acts on the centroid
alone, and the rest on the internal modes. So each h gives four numbers, K₀₀ Σ div h + h·K∇log π.
"""

import math

import numpy as np

from pimc_sampler._jit.decorators import entry, in_place, summing
from pimc_sampler._jit.signatures import Booleans, Floats2, Floats3, Integers
from pimc_sampler.numerics.vector_math import sin_cos
from pimc_sampler.sampler import workspace as ws
from pimc_sampler.sampler.transforms import each_to_beads

N_KERNELS = 4
BOND_POWERS = 3
# Rows of `work`. The first hold K∇log π on the beads, with each coordinate's beads side by side.
POSITION, FIELD, SINE, COSINE, FIRST_SINE, FIRST_COSINE = range(4, 10)
# These hold the internal kernels' diagonals, and their shares of the force on modes and on beads.
KERNELS = 10
MODES = 13
BEADS = 16
N_WORK = 19

# Rows of `columns`, with an entry for each coordinate. The first hold K₀₀.
CENTRE, WAVE_NUMBER, IS_LINE, GROUP = range(4, 8)
N_COLUMNS = 8
# Entries of `plan`: sizes, and where each part of the output begins.
N_GROUPS, N_WAVES, CROSS, N_AXES, N_OWN = range(5)
SPREADS, COORDINATES, ANCHORS, BONDS, LENGTHS, OWN, END = range(5, 12)


@summing
def _add(work: np.ndarray, row: int, c: int, n: int, factor: float, out: np.ndarray) -> None:
    """h·K∇log π times `factor`, where the first `n` entries of `row` are h along coordinate `c`."""
    h = work[row]
    span = slice(c * n, (c + 1) * n)
    u0 = work[0, span]
    u1 = work[1, span]
    u2 = work[2, span]
    u3 = work[3, span]
    a = b = d = e = 0.0
    for j in range(n):
        a = a + h[j] * u0[j]
        b = b + h[j] * u1[j]
        d = d + h[j] * u2[j]
        e = e + h[j] * u3[j]
    out[0] += factor * a
    out[1] += factor * b
    out[2] += factor * d
    out[3] += factor * e


@in_place
def _add_divergence(columns: np.ndarray, c: int, divergence: float, out: np.ndarray) -> None:
    for kernel in range(N_KERNELS):
        out[kernel] += columns[kernel, c] * divergence


@summing
def _total(values: np.ndarray, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += values[j]
    return total


@in_place
def _gather(source: np.ndarray, c: int, n: int, width: int, out: np.ndarray) -> None:
    if width == 1:
        for j in range(n):
            out[j] = source[j]
    else:
        for j in range(n):
            out[j] = source[np.uint64(j * width + c)]


@in_place
def _apply_kernels(
    rows: np.ndarray,
    stiffness: np.ndarray,
    setup: np.ndarray,
    table: np.ndarray,
    work: np.ndarray,
    columns: np.ndarray,
) -> None:
    size = setup[ws.SIZE]
    n = setup[ws.N_BEADS]
    width = columns.shape[1]
    modes = rows[ws.MODES]
    force = rows[ws.FORCE]
    for kernel in range(N_KERNELS - 1):
        filtered = work[MODES + kernel]
        diagonal = work[KERNELS + kernel]
        for i in range(size):
            filtered[i] = diagonal[i] * (force[i] - stiffness[i] * modes[i])
    each_to_beads(setup[ws.TRANSFORM], table, n, work[MODES:BEADS], work[BEADS:])
    for kernel in range(1, N_KERNELS):
        for c in range(width):
            _gather(work[BEADS + kernel - 1], c, n, width, work[kernel, c * n :])
    for c in range(width):
        _gather(rows[ws.BEADS], c, n, width, work[POSITION, c * n :])
        uniform = work[0, c * n :]
        value = columns[0, c] * math.sqrt(n) * force[c]
        for j in range(n):
            uniform[j] = value


@in_place
def _waves(
    work: np.ndarray, columns: np.ndarray, c: int, n: int, n_waves: int, out: np.ndarray
) -> None:
    """h = sin(kx)/k and cos(kx)/k. Unlike powers they are bounded, so their tails are light."""
    x = work[POSITION, c * n :]
    sine = work[SINE]
    cosine = work[COSINE]
    first_sine = work[FIRST_SINE]
    first_cosine = work[FIRST_COSINE]
    centre = columns[CENTRE, c]
    wave_number = columns[WAVE_NUMBER, c]
    for j in range(n):
        first_sine[j], first_cosine[j] = sin_cos(wave_number * (x[j] - centre))
    for j in range(n):
        sine[j] = first_sine[j]
        cosine[j] = first_cosine[j]
    for order in range(1, n_waves + 1):
        odd = out[(2 * order - 2) * N_KERNELS :]
        even = out[(2 * order - 1) * N_KERNELS :]
        _add(work, np.int64(SINE), c, n, 1 / (order * wave_number), odd)
        _add_divergence(columns, c, _total(cosine, n), odd)
        _add(work, np.int64(COSINE), c, n, 1 / (order * wave_number), even)
        _add_divergence(columns, c, -_total(sine, n), even)
        for j in range(n if order < n_waves else 0):
            s = sine[j]
            t = cosine[j]
            sine[j] = s * first_cosine[j] + t * first_sine[j]
            cosine[j] = t * first_cosine[j] - s * first_sine[j]


@in_place
def _coordinates(
    work: np.ndarray, columns: np.ndarray, plan: np.ndarray, n: int, out: np.ndarray
) -> None:
    """h = 1, each coordinate, and waves of it. Coordinates of one group are summed."""
    width = columns.shape[1]
    field = work[FIELD]
    linear = out[plan[END] :]
    per_group = (plan[ANCHORS] - plan[COORDINATES]) // plan[N_GROUPS]
    for c in range(width):
        group = int(columns[GROUP, c])
        mine = out[plan[COORDINATES] + group * per_group :]
        mine[0] += work[0, c * n] * columns[WAVE_NUMBER, c]
        crossed = mine[2 + 2 * N_KERNELS * plan[N_WAVES] :]
        for offset in range(width if plan[CROSS] else 1):
            other = (c + offset) % width
            x = work[POSITION, other * n :]
            centre = columns[CENTRE, other]
            for j in range(n):
                field[j] = x[j] - centre
            if offset:
                _add(work, np.int64(FIELD), c, n, 1.0, crossed[(offset - 1) * N_KERNELS :])
                continue
            linear[:N_KERNELS] = 0.0
            _add(work, np.int64(FIELD), c, n, 1.0, linear)
            _add_divergence(columns, c, float(n), linear)
            for kernel in range(1, N_KERNELS):
                out[plan[SPREADS] + group * (N_KERNELS - 1) + kernel - 1] += linear[kernel]
            if columns[IS_LINE, c]:
                mine[1] += linear[0]
                distance = _total(field, n) / n * columns[WAVE_NUMBER, c]
                out[plan[ANCHORS] + group] += distance if plan[N_GROUPS] == width else distance**2
        if plan[N_WAVES]:
            _waves(work, columns, c, n, plan[N_WAVES], mine[2:])


@in_place
def _bond(
    work: np.ndarray, columns: np.ndarray, bond: np.ndarray, n_axes: int, n: int, out: np.ndarray
) -> float:
    """h = (r/r₀ - 1)^p ∇r for a pair of atoms. Returns the mean of r/r₀."""
    first = int(bond[0]) * n_axes
    second = int(bond[1]) * n_axes
    usual = bond[3]
    length = work[SINE]
    size = work[COSINE]
    slope = work[FIRST_SINE]
    field = work[FIELD]
    length[:n] = 0.0
    for axis in range(n_axes):
        here = work[POSITION, (first + axis) * n :]
        there = work[POSITION, (second + axis) * n :]
        for j in range(n):
            length[j] += (here[j] - there[j]) ** 2
    for j in range(n):
        length[j] = math.sqrt(length[j])
        size[j] = usual
        slope[j] = 0.0
    for power in range(BOND_POWERS):
        mine = out[power * N_KERNELS :]
        for axis in range(n_axes):
            here = work[POSITION, (first + axis) * n :]
            there = work[POSITION, (second + axis) * n :]
            divergence = 0.0
            for j in range(n):
                along = (here[j] - there[j]) / length[j]
                field[j] = size[j] * along
                divergence += slope[j] * along**2 + size[j] * (1 - along**2) / length[j]
            for c, sign in ((first + axis, 1.0), (second + axis, -1.0)):
                _add(work, np.int64(FIELD), c, n, sign, mine)
                _add_divergence(columns, c, divergence, mine)
        for j in range(n):
            slope[j] = (power + 1) * size[j] / usual
            size[j] = size[j] * (length[j] / usual - 1)
    return _total(length, n) / n / usual


@entry
def evaluate(
    rows: Floats2,
    setup: Integers,
    table: Floats2,
    work: Floats2,
    columns: Floats2,
    bonds: Floats2,
    plan: Integers,
    states: Floats3,
    wanted: Booleans,
    outputs: Floats2,
    first_field: int,
    blank: float,
    results: Floats2,
) -> None:
    """Fill a row of `results` for each state.

    From `first_field` on, `outputs` has observables' fields, each with its divergences.
    """
    size = setup[ws.SIZE]
    n = setup[ws.N_BEADS]
    width = columns.shape[1]
    for draw in range(len(states)):
        out = results[draw]
        for i in range(out.size):
            out[i] = 0.0 if wanted[draw] else blank
        if not wanted[draw]:
            continue
        _apply_kernels(states[draw], rows[ws.STIFFNESS], setup, table, work, columns)
        _coordinates(work, columns, plan, n, out)
        for number in range(len(bonds)):
            kind = int(bonds[number, 2])
            mine = out[plan[BONDS] + kind * BOND_POWERS * N_KERNELS :]
            out[plan[LENGTHS] + kind] += _bond(work, columns, bonds[number], plan[N_AXES], n, mine)
        for index in range(plan[N_OWN]):
            field = outputs[draw, first_field + index * (size + width) :]
            mine = out[plan[OWN] + index * N_KERNELS :]
            for c in range(width):
                _gather(field, c, n, width, work[FIELD])
                _add(work, np.int64(FIELD), c, n, 1.0, mine)
                _add_divergence(columns, c, field[size + c], mine)
