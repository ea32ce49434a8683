"""Which control variates a ring gets, and the tables from which `kernels` makes them."""

import numpy as np

from pimc_sampler.diagnostics.block import Points
from pimc_sampler.diagnostics.bonds import MOST_ATOMS, bonds_of
from pimc_sampler.diagnostics.control_variates import kernels as ck
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.springs import Springs

# The internal kernels are 1/m(ω_k² + a), for a at these multiples of α.
_SHIFTS = (0.3, 1.5, 7.0)
# Waves per coordinate, by the number of coordinates.
_WAVES = {1: 4, 2: 2, 3: 1}
# The longest wave, in standard deviations of a bead's position.
_WAVELENGTH = 12.0
# Beyond these sizes, like coordinates share their control variates.
_MOST_COORDINATES = 6
_MOST_GROUPS = 6


class Fields:
    """`families` and `anchors` say where each part is in a row of results.

    A family's mean is zero only if its anchors do not drift.
    """

    def __init__(
        self, springs: Springs, period: np.ndarray, structure: np.ndarray, n_own: int
    ) -> None:
        self._springs = springs
        width = springs.mass.size
        is_line = np.isinf(period)
        groups = _groups(springs)
        self._bonds = bonds_of(springs, structure)
        n_groups = groups.max() + 1
        n_kinds = len(np.unique(self._bonds[:, 2]))
        n_waves = _WAVES.get(width, int(not is_line.all()))
        cross = 1 < width <= 3 and is_line.all()
        per_group = 2 + ck.N_KERNELS * (2 * n_waves + cross * (width - 1))
        sizes = [
            n_groups * (ck.N_KERNELS - 1),
            n_groups * per_group,
            n_groups,
            n_kinds * ck.BOND_POWERS * ck.N_KERNELS,
            n_kinds,
            n_own * ck.N_KERNELS,
        ]
        ends = np.cumsum([0, *sizes]).tolist()
        spreads, coordinates, positions, bonds, lengths, own = map(slice, ends, ends[1:])
        self.own_start = own.start
        self.families: dict[str, slice] = {}
        self.anchors: dict[str, slice] = {}
        if is_line.any():
            self.families = {"spreads": spreads, "coordinates": coordinates}
            self.anchors = {"coordinates": positions}
        else:
            self.families = {"waves": slice(0, coordinates.stop)}
        if n_kinds:
            self.families["bonds"] = bonds
            self.anchors["bonds"] = lengths

        n_axes = springs.bead_shape[-1] if springs.bead_shape else 1
        self._plan = np.array([n_groups, n_waves, cross, n_axes, n_own, *ends])
        self._columns = np.zeros((ck.N_COLUMNS, width))
        self._columns[ck.IS_LINE] = is_line
        self._columns[ck.GROUP] = groups
        size = springs.n_beads * width
        self._work = np.zeros((ck.N_WORK, size))

    def use(self, geometry: Geometry) -> None:
        springs = self._springs
        columns = self._columns
        n_beads = springs.n_beads
        inertia = springs.inertia
        alpha = geometry.alpha
        if geometry.unbound:  # the atoms of a bond share its frequency
            alpha = np.full_like(alpha, alpha.max())
        columns[0] = 1 / (n_beads * inertia[0] * alpha)
        for kernel, shift in enumerate(_SHIFTS):
            diagonal = 1 / (inertia * (springs.eigenvalues + shift * alpha))
            diagonal[0] = 0.0
            self._work[ck.KERNELS + kernel, : diagonal.size] = diagonal.ravel()
            columns[1 + kernel] = diagonal.mean(axis=0)
        variance = np.maximum(geometry.variance / n_beads, columns[0] / 2) + columns[2]
        wavelength = _WAVELENGTH * np.sqrt(variance)
        periodic = np.isfinite(geometry.period)
        period = geometry.period[periodic]
        wavelength[periodic] = period / np.maximum(np.round(period / wavelength[periodic]), 1)
        columns[ck.WAVE_NUMBER] = 2 * np.pi / wavelength
        columns[ck.CENTRE] = geometry.centre / np.sqrt(n_beads)
        # Scaled to be of order 1 in any units.
        columns[: ck.N_KERNELS] /= variance.mean()
        self._work[ck.KERNELS : ck.MODES] /= variance.mean()

    def evaluate(self, chain: Chain, points: Points, first_field: int, blank: float) -> np.ndarray:
        """A row for each point. The observables' fields begin at that place in its outputs."""
        rows, setup, _, table = chain.tables
        states, is_known, outputs = points
        out = np.empty((len(is_known), self._plan[ck.END] + ck.N_KERNELS))
        own = (self._work, self._columns, self._bonds, self._plan)
        ck.evaluate(
            rows, setup, table, *own, states.rows, is_known, outputs, first_field, blank, out
        )
        return out


def _groups(springs: Springs) -> np.ndarray:
    """Each coordinate's group: its own, its atom's, or that of its mass."""
    mass = springs.mass
    if mass.size <= _MOST_COORDINATES:
        return np.arange(mass.size)
    if mass.ndim > 1 and len(mass) <= MOST_ATOMS:
        return np.arange(mass.size) // mass[0].size
    return np.minimum(np.unique(mass.ravel(), return_inverse=True)[1], _MOST_GROUPS - 1)
