"""What the centroid's positions and forces say about the well, and the dynamics that suits it.

Frequencies and frictions are in units where a mode that α matches has frequency 1. Positions and
forces are those of the centroid's normal mode, with a row for each draw.
"""

from dataclasses import replace

import numpy as np

from pimc_sampler._saved import Saved, State
from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.sampler import schemes
from pimc_sampler.sampler.harmonic import HarmonicReference
from pimc_sampler.sampler.internal_modes import InternalModes
from pimc_sampler.springs import Springs

# An α a little under the curvature crosses barriers better, and costs a harmonic well little.
_SOFTENING = 0.6
# A bond that turns is stiffer than the mean over an atom's axes.
_STIFFENING = 2.0
# Other atoms of the same mass tell as much about an atom as so many draws do.
_POOLED_DRAWS = 40
_SLOWEST = 0.02
_CRAMPED = 0.05
# The centroid's friction: in a harmonic well, and in a far from harmonic one or a liquid.
_HARMONIC_FRICTION = 0.7
_ROUGH_FRICTION = 0.1
# That of a small free molecule, which has no need to diffuse.
_MOLECULE_FRICTION = 0.4
# The friction on the lowest internal modes, and what the highest have on top of it.
_LOW_FRICTION = 1.0
_HIGH_FRICTION = 3.0
_LIGHTEST_CENTROID = 0.7
# Varying the step keeps a trajectory from resonating with a mode.
_JITTER = 0.15
# How fast the test's threshold slides. Slowly is better for diffusion.
_SLIDE = 0.3
_SLIDE_FOR_MANY = 0.1
# The share of trajectories with a short step, where there is need of them.
_CAUTION = 0.2
# Below this ratio of curvatures, a matrix α would gain less than its products cost.
_LEAST_COUPLING = 1.5
# Position and force are correlated by over 0.9 in a solid's modes, and under 0.4 in a fluid's.
_LEAST_HARMONICITY = 0.6
# A mode with this correlation has no barrier to cross. Its α is matched, so that the errors of many
# such modes do not add up.
_HARMONIC = 0.9
_NORMAL = "reference/geometry"


class Geometry(Saved):
    """The centre, spread and curvature of the well, with an entry for each coordinate."""

    _BY_COORDINATE = ("alpha", "frequency", "harmonicity", "centre", "variance")
    _SAVED = (*_BY_COORDINATE, "unbound")

    def __init__(
        self, springs: Springs, period: np.ndarray | None, alpha: np.ndarray | None, is_large: bool
    ) -> None:
        self._is_large = is_large
        self._springs = springs
        self._alpha_is_fixed = alpha is not None
        width = springs.mass.size
        self.period = np.full(springs.bead_shape, np.inf if period is None else period).ravel()
        # Travel beyond a period shows nothing new. This is the variance of the centroid mode when
        # it is spread evenly over one.
        self._most_variance = springs.n_beads * self.period**2 / 12
        thermal = np.full(width, (springs.beta * springs.hbar) ** -2.0)
        self.alpha = thermal if alpha is None else alpha.ravel()
        # How closely the force follows the position: 1 for an oscillator.
        self.harmonicity = np.ones(width)
        self.frequency = np.ones(width)
        self.centre = np.zeros(width)
        self.variance = np.zeros(width)
        # Whether the net force is zero, as in a free molecule or a liquid.
        self.unbound = False
        # Whether even a small molecule has far to go, as it has along a flattened profile.
        self.travels = False
        # None unless a term acts on the centroid alone.
        self.internal: InternalModes | None = None
        # None for a system that can have no force constants.
        self.reference: HarmonicReference | None = None
        # None unless α is the reference's matrix.
        self.normal: Geometry | None = None

    def parts(self) -> dict[str, Saved]:
        parts = {"internal": self.internal, "reference": self.reference}
        return {name: part for name, part in parts.items() if part}

    def save(self) -> State:
        saved = super().save()
        if self.reference:
            rows = [getattr(self.normal, x) for x in self._BY_COORDINATE] if self.normal else []
            saved[_NORMAL] = np.array(rows)
        return saved

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self.normal = None
        if len(rows := saved.get(_NORMAL, ())):
            self.normal = self._along_modes()
            vars(self.normal).update(zip(self._BY_COORDINATE, np.array(rows), strict=True))

    def _along_modes(self) -> "Geometry":
        return Geometry(self._springs.mass_weighted(), None, None, self._is_large)

    def fit_normal_modes(self, window: np.ndarray, wells: np.ndarray) -> None:
        """Fit the harmonic reference, and make it α if its coordinates are coupled."""
        self.normal = None
        reference = self.reference
        assert reference is not None
        reference.fit(window[2], window[3], wells, self.unbound)
        if (modes := reference.modes) is None:
            return
        centroids = modes.coordinates(window[::2])
        forces = modes.forces(window[1::2])
        normal = self._along_modes()
        normal.fit_curvature(centroids[1] - centroids[0], forces[1] - forces[0])
        normal.centre = centroids[1].mean(axis=0)
        normal.fit_motion(within_wells(centroids[1], wells), forces[1])
        is_free = modes.alpha == 0
        has_many = len(is_free) > FEW_COORDINATES
        reference.is_held = (normal.harmonicity > _LEAST_HARMONICITY) & ~is_free
        if has_many and reference.is_held.mean() < 0.5:
            reference.drop_fit()
            return
        if self._alpha_is_fixed or reference.coupling < _LEAST_COUPLING:
            return
        is_harmonic = has_many & (normal.harmonicity > _HARMONIC)
        normal.alpha = np.where(is_harmonic, normal.alpha / _SOFTENING, normal.alpha)
        normal.alpha[is_free] = normal.alpha.max()
        normal.frequency[is_free] = 1.0
        self.normal = normal
        # Moves now run along the soft modes, and no longer show a coordinate's own stiffness.
        self.alpha = np.maximum(self.alpha, _SOFTENING * modes.by_coordinate(modes.alpha))

    def fit_curvature(
        self, moves: np.ndarray, changes: np.ndarray, forces: np.ndarray | None = None
    ) -> None:
        """Set α by the `changes` in force over the `moves` that made them.

        Free atoms move without bound. Their mean curvature serves, which is the variance of their
        thermal `forces`, if there are any yet.
        """
        if not len(moves):
            return
        moved = np.minimum(np.mean(moves**2, axis=0), 2 * self._most_variance)
        changed = np.mean(changes**2, axis=0)
        shape = self._springs.bead_shape
        if len(shape) == 2 and shape[0] > 1 and changed.any():
            net = changes.reshape(-1, *shape).sum(axis=1)
            self.unbound = bool(np.sum(net**2) < 1e-3 * np.sum(changes**2))
        if self._alpha_is_fixed:
            return
        with np.errstate(all="ignore"):
            if not self.unbound:
                curvature = _SOFTENING * np.sqrt(changed / moved)
            elif forces is not None:
                curvature = _STIFFENING * self._by_atom(np.mean(forces**2, axis=0))
            else:
                curvature = np.sqrt(self._by_atom(changed) / self._by_atom(moved))
            alpha = curvature / self._springs.inertia[0]
        self.alpha = np.where(np.isfinite(alpha) & (alpha > 0), alpha, self.alpha)

    def fit_forces(self, forces: np.ndarray) -> None:
        """Set α for many atoms by their thermal forces alone. Long moves show no curvature."""
        if self._alpha_is_fixed:
            return
        own = self._by_atom(np.mean(forces**2, axis=0))
        kinds = np.unique(self._springs.inertia[0], return_inverse=True)[1]
        pooled = (np.bincount(kinds, own) / np.bincount(kinds))[kinds]
        curvature = (len(forces) * own + _POOLED_DRAWS * pooled) / (len(forces) + _POOLED_DRAWS)
        alpha = _STIFFENING * curvature / self._springs.inertia[0]
        self.alpha = np.where(alpha > 0, alpha, self.alpha)

    def confine(self, share: float) -> None:
        """Raise α if the ring has room for only a small `share` of the width that it implies."""
        if 0 < share < _CRAMPED and not self._alpha_is_fixed:
            self.alpha = self.alpha / share**2

    def _by_atom(self, values: np.ndarray) -> np.ndarray:
        """A free molecule turns, so each atom's axes must be alike."""
        shape = self._springs.bead_shape
        return np.repeat(values.reshape(shape).mean(axis=1), shape[1])

    def fit_motion(self, centroids: np.ndarray, forces: np.ndarray) -> None:
        """A coordinate's frequency is its velocity's spread over its position's."""
        self.variance = np.minimum(centroids.var(axis=0), self._most_variance)
        if not (self.unbound or self._alpha_is_fixed) and self.variance.all():
            # Between walls there may be no force to show how narrow the well is.
            least = 0.5 * _SOFTENING / (self._springs.inertia[0] * self.variance)
            self.alpha = np.maximum(self.alpha, least)
        width = np.sqrt(self.variance * self._springs.inertia[0] * self.alpha)
        self.frequency = 1 / np.clip(width, 1.0, 1 / _SLOWEST)
        restoring = -np.mean((centroids - centroids.mean(axis=0)) * forces, axis=0)
        spreads = centroids.std(axis=0) * forces.std(axis=0)
        self.harmonicity = np.clip(restoring / np.where(spreads > 0, spreads, np.inf), 0.0, 1.0)

    @property
    def centroid_friction(self) -> np.ndarray:
        """An oscillator needs friction to change its energy. Elsewhere it only slows diffusion."""
        if self.unbound:
            diffuses = self.travels or self._is_large
            return np.full(self.alpha.size, _ROUGH_FRICTION if diffuses else _MOLECULE_FRICTION)
        damping = _HARMONIC_FRICTION * self.frequency
        return np.maximum(damping * self.harmonicity**5, np.minimum(damping, _ROUGH_FRICTION))

    def scheme(self, friction: float | None, cautious: bool) -> schemes.Scheme:
        """A `friction` that is given acts on every mode."""
        eigenvalues = self._springs.eigenvalues
        alpha = np.tile(self.alpha, (len(eigenvalues), 1))
        if self.internal and not self._alpha_is_fixed:
            alpha[1:] = self.internal.alpha(self.alpha)
        by_mode = _LOW_FRICTION + _HIGH_FRICTION * (eigenvalues / (eigenvalues + alpha)) ** 2
        by_mode[0] = self.centroid_friction
        if not (self.unbound or self._alpha_is_fixed):
            alpha[0] *= np.maximum(self.harmonicity, _LIGHTEST_CENTROID)
        slide = _SLIDE_FOR_MANY if self._is_large else _SLIDE
        caution = _CAUTION * cautious
        own = schemes.adjusted(self._springs, alpha, friction or by_mode, _JITTER, slide, caution)
        if not (self.normal and self.reference and self.reference.modes):
            return own
        normal = self.normal.scheme(friction, cautious)
        turned = schemes.Turned(self.reference.modes, normal.mobility, normal.friction)
        return replace(own, turned=turned)


def within_wells(centroids: np.ndarray, wells: np.ndarray) -> np.ndarray:
    """Give each centroid's offset from the mean of those in its well."""
    offsets = centroids.copy()
    for well in np.unique(wells):
        offsets[wells == well] -= centroids[wells == well].mean(axis=0)
    return offsets
