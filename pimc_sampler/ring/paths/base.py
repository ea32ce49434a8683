"""What every kind of path answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.graphs.bead_functions import BeadGraph, wrap
from pimc_sampler.graphs.continuity import mark_discontinuity
from pimc_sampler.graphs.numbers import number
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.dims import add_dim, bead_dims
from pimc_sampler.ring.records import record_constant
from pimc_sampler.ring.terms import Term, Variables
from pimc_sampler.springs import MAX_BEADS, Springs, necklace_frequencies, to_modes

if TYPE_CHECKING:
    from pimc_sampler.ring.description import Ring

# Gives a ring's constant in a trace by the suffix of its name, or None.
Record = Callable[[str], Any]
# Marks the discontinuity of a wrapped coordinate.
SEAM = "seam"


@dataclass(frozen=True, eq=False)
class Frame:
    # Those of all atoms.
    positions: np.ndarray
    # The numbers of the atoms that the ring holds.
    free: np.ndarray

    def around(self, points: pt.TensorVariable) -> pt.TensorVariable:
        whole = np.tile(self.positions, (points.type.shape[0], 1, 1))
        return pt.specify_shape(pt.as_tensor(whole)[:, self.free].set(points), whole.shape)

    def filled(self, values: pt.TensorVariable) -> pt.TensorVariable:
        """A value for each free atom, with zeros put in for the others."""
        return pt.zeros(len(self.positions))[self.free].set(values)


@dataclass(frozen=True, eq=False)
class Path(Term):
    """`springs` is the Gaussian that the sampler solves exactly."""

    springs: Springs
    # Infinite where a coordinate has none.
    period: np.ndarray | None
    # The lower and upper walls, each of the shape of a bead.
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    frame: Frame | None = None
    # The periodic cell, if it may have changed since the start.
    cell: PeriodicCell | None = None

    # If set, these stand in a trace in place of the action's.
    name: ClassVar[str | None] = None
    code: ClassVar[int | None] = None
    error_powers: ClassVar[tuple[int, int] | None] = None
    # Whether its error follows those powers closely enough for extrapolation.
    follows_powers: ClassVar[bool] = True
    most_beads: ClassVar[int] = MAX_BEADS
    # The argument by which users set its length.
    size_argument: ClassVar[str] = "n_beads"
    points_per_bead: ClassVar[int] = 1
    # Whether its `extra_action` is zero.
    is_plain: ClassVar[bool] = True
    winds: ClassVar[bool] = False
    # The factor that an exchange of two particles brings, or 0 if they are distinguishable.
    parity: ClassVar[int] = 0
    # The share by which its springs may differ on another machine, beyond rounding.
    repeatability: ClassVar[float] = 0.0

    @staticmethod
    def spectrum(springs: Springs) -> np.ndarray:
        """The free ring's angular frequency in each normal mode, in the order of `wave_numbers`."""
        return necklace_frequencies(springs)

    def actions(self, ring: "Ring", variables: Variables) -> dict[str, pt.TensorVariable]:
        """The springs are the density of the beads' own variable."""
        return {} if self.is_plain else {_names.POTENTIAL_TERM: self.extra_action(variables[""])}

    def record(self, ring: "Ring", name: str) -> None:
        shape = self.springs.bead_shape
        dims = bead_dims(name, shape)
        record_constant(name + _names.MASS_DATA, self.springs.mass, dims)
        if self.period is not None:
            record_constant(name + _names.PERIOD_DATA, np.broadcast_to(self.period, shape), dims)
        if self.bounds is not None:
            sides = add_dim(name + _names.BOUNDS_DATA + "_label", ["low", "high"])
            record_constant(name + _names.BOUNDS_DATA, self.bounds, [sides, *dims])

    @classmethod
    def is_in(cls, record: Record) -> bool:
        """Whether a path of this kind left that record."""
        return cls.code == record(_names.SETTINGS_DATA)[_names.SETTINGS.index("action")]

    @classmethod
    def read(cls, record: Record) -> "Path":
        n_beads, beta, hbar = record(_names.SETTINGS_DATA)[:3]
        springs = Springs(int(n_beads), beta, hbar, record(_names.MASS_DATA), cls.spectrum)
        bounds = record(_names.BOUNDS_DATA)
        return cls(springs, record(_names.PERIOD_DATA), None if bounds is None else tuple(bounds))

    @property
    def beta(self) -> pt.TensorVariable:
        """For graphs, as are the next three. The springs have the plain numbers."""
        return number("beta", self.springs.beta)

    @property
    def beta_n(self) -> pt.TensorVariable:
        return number("beta_n", self.springs.beta_n)

    @property
    def mass(self) -> pt.TensorVariable:
        return number("mass", self.springs.mass)

    @property
    def link_stiffness(self) -> pt.TensorVariable:
        return number("link_stiffness", self.springs.link_stiffness)

    @property
    def periods(self) -> np.ndarray:
        """The period of each coordinate, which is infinite where it has none."""
        period = np.inf if self.period is None else self.period
        return np.broadcast_to(period, self.springs.bead_shape).ravel()

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape of what a function of one bead is given."""
        return self.springs.bead_shape if self.frame is None else self.frame.positions.shape

    @property
    def free(self) -> np.ndarray | slice:
        """Picks the ring's own atoms from all."""
        return slice(None) if self.frame is None else self.frame.free

    def for_all_atoms(self, values: pt.TensorVariable) -> pt.TensorVariable:
        return values if self.frame is None or not values.ndim else self.frame.filled(values)

    def positions(self, beads: np.ndarray, cell: PeriodicCell | None = None) -> np.ndarray:
        """`points` in numbers, for a ring without a period."""
        beads = cell.carry(beads) if cell else beads
        if self.frame is None:
            return beads
        whole = np.tile(self.frame.positions, (len(beads), 1, 1))
        whole[:, self.frame.free] = beads
        return whole

    def spring_action(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        """Give the springs' share of S_N by bead and coordinate, for any spectrum, in O(N²)."""
        springs = self.springs
        root = np.sqrt(springs.eigenvalues) * to_modes(np.eye(springs.n_beads))
        modes = pt.tensordot(number("root of the springs", root), beads, axes=1)
        return number("inertia", 0.5 * springs.beta_n * springs.mass) * modes**2

    def extra_action(self, beads: pt.TensorVariable, mass_divisor: Any = 1.0) -> Any:
        """The rest of the free path's action, were the mass over `mass_divisor`."""
        return np.float64(0.0)

    def points(self, beads: pt.TensorVariable) -> pt.TensorVariable:
        """Give the points at which the potential is evaluated."""
        return self.placed(pt.specify_shape(beads, self.springs.shape))

    def placed(self, points: pt.TensorVariable) -> pt.TensorVariable:
        """Put points in the present cell, among any fixed atoms, and wrap them."""
        if self.cell:
            points = self.cell.carry(points)
        if self.frame is not None:
            return self.frame.around(points)
        if self.period is None:
            return points
        if self.cell:
            return self.cell.from_start(wrap(self.cell.to_start(points), self.period))
        return mark_discontinuity(wrap(points, self.period), SEAM)

    def virial_centre(self, beads: pt.TensorVariable, mass_divisor: Any = 1.0) -> pt.TensorVariable:
        """The point about which the ring is scaled with its thermal wavelength."""
        return beads.mean(axis=0)

    def virial_action(
        self, beads: pt.TensorVariable, scaled: pt.TensorVariable, mass_divisor: Any, factor: Any
    ) -> Any:
        """Give the part of the path's action that changes as `beads` are scaled by √`factor`."""
        return self.extra_action(scaled, mass_divisor * factor)

    def require_symmetric(self, graph: BeadGraph, near: np.ndarray) -> None:
        """Refuse a function of one bead that tells identical particles apart."""

    def allowed_size(self, size: int) -> int:
        """The first length from `size` on that this kind of path can have."""
        return size
