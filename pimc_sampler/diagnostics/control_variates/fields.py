"""Which control variates a ring gets, and the tables from which `kernels` makes them."""

import numpy as np

from pimc_sampler._jit.decorators import unchecked
from pimc_sampler.diagnostics.control_variates import kernels
from pimc_sampler.diagnostics.distances import MOST_ATOMS, shape_distances
from pimc_sampler.ring.plan import plan_for
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.normal_modes import NormalModes
from pimc_sampler.sampler.state import Density, Draws, Measured
from pimc_sampler.springs import Springs

# The internal filters are 1/m(ω_k² + a), for a at these multiples of α.
_SHIFTS = (0.3, 1.5, 7.0)
# Waves per coordinate, by the number of coordinates.
_WAVES = {1: 4, 2: 2, 3: 1}
# The longest wave, in standard deviations of a bead's position.
_WAVELENGTH = 12.0
# Beyond a few coordinates, like ones share their control variates, in so many groups.
_MOST_GROUPS = 6


class Fields:
    """The vector fields come in `families`, whose means are zero if no `anchors` drift."""

    def __init__(
        self, springs: Springs, period: np.ndarray, structure: np.ndarray, own_outputs: slice
    ) -> None:
        """The observables' own fields lie at `own_outputs` in a row of auxiliary outputs."""
        self._springs = springs
        self._own_outputs = own_outputs
        width = springs.mass.size
        n_own = (own_outputs.stop - own_outputs.start) // ((springs.n_beads + width) * width)
        is_line = np.isinf(period)
        groups = _groups(springs)
        bonds = shape_distances(springs, structure)
        n_groups = groups.max() + 1
        n_kinds = len(np.unique(bonds[:, 2]))
        n_waves = _WAVES.get(width, int(not is_line.all()))
        cross = 1 < width <= 3 and is_line.all()
        per_group = 2 + kernels.N_FILTERS * (2 * n_waves + cross * (width - 1))
        sizes = [
            n_groups * (kernels.N_FILTERS - 1),
            n_groups * per_group,
            n_groups,
            n_kinds * kernels.BOND_POWERS * kernels.N_FILTERS,
            n_kinds,
            n_own * kernels.N_FILTERS,
        ]
        ends = np.cumsum([0, *sizes]).tolist()
        spreads, coordinates, positions, stretches, lengths, own = map(slice, ends, ends[1:])
        self.own_start = own.start
        self.families: dict[str, slice] = {}
        self.anchors: dict[str, slice] = {}
        if is_line.any():
            self.families = {"spreads": spreads, "coordinates": coordinates}
            self.anchors = {"coordinates": positions}
        else:
            self.families = {"waves": slice(0, coordinates.stop)}
        if n_kinds:
            self.families["bonds"] = stretches
            self.anchors["bonds"] = lengths

        size = springs.n_beads * width
        self._plan = kernels.FieldTable(
            coordinates=kernels.CoordinateField.table(width),
            bonds=bonds,
            filters=np.zeros((kernels.N_FILTERS - 1, size)),
            n_groups=int(n_groups),
            n_waves=n_waves,
            has_cross_terms=bool(cross),
            n_axes=springs.bead_shape[-1] if springs.bead_shape else 1,
            n_own=n_own,
            first_own=own_outputs.start,
            blank=np.nan,
            places=kernels.Places(*ends),
        )
        self._plan.coordinates["is_line"] = is_line
        self._plan.coordinates["group"] = groups
        self._work = kernels.Work(
            on_modes=np.zeros((kernels.N_FILTERS - 1, size)),
            on_beads=np.zeros((kernels.N_FILTERS - 1, size)),
            pulls=np.zeros((kernels.N_FILTERS, width, springs.n_beads)),
            positions=np.zeros((width, springs.n_beads)),
            lines=np.zeros((4, springs.n_beads)),
            linear=np.zeros(kernels.N_FILTERS),
        )

    def use(self, geometry: Geometry) -> None:
        """Follow the normal modes of a few coupled coordinates, unless bonds need the atoms."""
        springs = self._springs
        self._normal = None
        is_turned = plan_for(springs).has_few_coordinates and np.isinf(geometry.period).all()
        if is_turned and geometry.normal and geometry.reference and not len(self._plan.bonds):
            self._normal = geometry.reference.modes
            geometry = geometry.normal
            springs = springs.mass_weighted()
        coordinates = self._plan.coordinates
        filters = self._plan.filters
        diagonals = coordinates["diagonals"].T
        alpha = geometry.alpha
        if geometry.unbound:  # the atoms of a bond share its frequency
            alpha = np.full_like(alpha, alpha.max())
        diagonals[0] = 1 / (springs.n_beads * springs.inertia[0] * alpha)
        for k, shift in enumerate(_SHIFTS):
            by_mode = 1 / (springs.inertia * (springs.eigenvalues + shift * alpha))
            by_mode[0] = 0.0
            filters[k] = by_mode.ravel()
            diagonals[1 + k] = by_mode.mean(axis=0)
        variance = np.maximum(geometry.variance / springs.n_beads, diagonals[0] / 2) + diagonals[2]
        wavelength = _WAVELENGTH * np.sqrt(variance)
        periodic = np.isfinite(geometry.period)
        period = geometry.period[periodic]
        wavelength[periodic] = period / np.maximum(np.round(period / wavelength[periodic]), 1)
        coordinates["wave_number"] = 2 * np.pi / wavelength
        coordinates["centre"] = geometry.centre / np.sqrt(springs.n_beads)
        # Scaled to be of order 1 in any units.
        diagonals /= variance.mean()
        filters /= variance.mean()

    def evaluate(self, density: Density, rings: Measured, blank: float) -> np.ndarray:
        """Calculate a row of control variates for each of the rings."""
        out = np.empty((len(rings.is_known), self._plan.places.end))
        if self._normal:
            density, rings = self._along(self._normal, density, rings)
        unchecked(kernels.evaluate)(
            self._plan._replace(blank=blank), self._work, density, rings, out
        )
        return out

    def _along(
        self, normal: NormalModes, density: Density, rings: Measured
    ) -> tuple[Density, Measured]:
        """Give the springs and the rings in normal coordinates, with the observables' fields."""
        n_beads = self._springs.n_beads
        (matrix,) = normal.matrix
        width = len(matrix)
        forth = normal.vectors[0] * normal.weights[:, None]
        draws = rings.draws
        count = len(rings.is_known)
        with np.errstate(all="ignore"):  # unwanted rows hold any numbers
            pairs = (draws.beads, forth), (draws.modes, forth), (draws.force, matrix)
            beads, modes, force = (
                (x.reshape(count, n_beads, width) @ y).reshape(count, -1) for x, y in pairs
            )
            outputs = rings.outputs.copy()
            own = outputs[:, self._own_outputs].reshape(count, -1, n_beads + width, width) @ matrix
            own[:, :, n_beads:] = matrix.T @ own[:, :, n_beads:]
        outputs[:, self._own_outputs] = own.reshape(count, -1)
        stiffness = np.repeat(self._springs.eigenvalues, width)
        along = Measured(Draws(beads, modes, force, draws.log), rings.is_known, outputs)
        return density._replace(stiffness=stiffness), along


def _groups(springs: Springs) -> np.ndarray:
    """Number each coordinate's group of control variates: its own, its atom's or its mass's."""
    mass = springs.mass
    if plan_for(springs).has_few_coordinates:
        return np.arange(mass.size)
    if mass.ndim > 1 and len(mass) <= MOST_ATOMS:
        return np.arange(mass.size) // mass[0].size
    return np.minimum(np.unique(mass.ravel(), return_inverse=True)[1], _MOST_GROUPS - 1)
