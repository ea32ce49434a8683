"""Warm-up of the Metropolis-adjusted kernel.

The step size follows the acceptance rate at every draw. At the end of each window, α, the
friction and the trajectory's duration are read off the centroid's positions and forces. The
schedule does not depend on the length of warm-up, which a step is not always told.
"""

import math
from typing import NamedTuple

import numpy as np

from pimc_sampler.ring.springs import Springs

# Times are in units of 1/ω for a mode that α matches, or for the slowest coordinate.
_LARGEST_STEP = 1.2
_SMALLEST_STEP = 1e-10
_DURATION = 0.8
_FRICTION = 0.7
# An α a little under the curvature crosses barriers better, and costs a harmonic well little.
_SOFTENING = 0.7
_TRAJECTORIES = 3
_MOST_STEPS = 64
# A draw needs about this many steps to hide what PyMC spends on it.
_FEWEST_STEPS = 10
_SLOWEST = 0.02
# Atoms that diffuse have no slowest motion to wait for.
_SLOWEST_UNBOUND = 0.7
_MOST_STEPS_UNBOUND = 12
_LONGEST_WINDOW = 400
# Draws before this may still be falling towards the well, and say nothing of slow motions.
_SETTLED = 60


class Fixed(NamedTuple):
    """What the user has fixed. None is left to warm-up."""

    step_size: float | None
    n_steps: int | None
    alpha: np.ndarray | None
    friction: float | None
    target_accept: float


class Warmup:
    def __init__(self, springs: Springs, fixed: Fixed, period: np.ndarray | None) -> None:
        self._springs, self._fixed = springs, fixed
        width = springs.mass.size
        # Travel beyond a period shows nothing new. This is the variance of the centroid mode when
        # it is spread evenly over one.
        lengths = np.broadcast_to(np.inf if period is None else period, springs.bead_shape)
        self._most_variance = springs.n_beads * lengths.ravel() ** 2 / 12
        thermal = np.full(width, (springs.beta * springs.hbar) ** -2.0)
        self.alpha = thermal if fixed.alpha is None else fixed.alpha.ravel()
        self.frequency = 1.0
        self.unbound = False
        self.log_step = self.mean_log_step = math.log(0.5)
        self.n_draws = self.window_start = 0
        self.window = np.zeros((2, self._window_length(), width))

    @property
    def friction(self) -> float:
        return self._fixed.friction or _FRICTION * self.frequency

    def plan(self, tuning: bool) -> tuple[float, int, int]:
        """The step size, the steps in a trajectory, and the trajectories in a draw."""
        step = self._fixed.step_size or math.exp(self.log_step if tuning else self.mean_log_step)
        if self._fixed.n_steps:
            return step, self._fixed.n_steps, 1
        most = _MOST_STEPS_UNBOUND if self.unbound else _MOST_STEPS
        n_steps = min(most, max(2, round(_DURATION / (self.frequency * step))))
        if tuning:  # it learns as much from one trajectory as from several
            return step, n_steps, 1
        return step, n_steps, max(_TRAJECTORIES, 0 if self.unbound else _FEWEST_STEPS // n_steps)

    def observe(self, acceptance: float, centroid: np.ndarray, force: np.ndarray) -> bool:
        """Learn from one draw. Returns whether α or the friction changed."""
        filled = self.n_draws - self.window_start
        self.window[0, filled], self.window[1, filled] = centroid, force
        self.n_draws += 1

        # Robbins-Monro, with a gain that stays large while the windows are short.
        gain = min(1.0, 20.0 / self.n_draws)
        log_step = self.log_step + gain * (acceptance - self._fixed.target_accept)
        self.log_step = min(max(log_step, math.log(_SMALLEST_STEP)), math.log(_LARGEST_STEP))
        self.mean_log_step += (self.log_step - self.mean_log_step) * min(1.0, 6.0 / self.n_draws)

        if filled + 1 < self.window.shape[1]:
            return False
        self.fit_curvature(*self.window)
        if self.window_start >= _SETTLED:
            self._fit_frequency(self.window[0])
        self.window_start = self.n_draws
        self.window = np.zeros((2, self._window_length(), centroid.size))
        return True

    def fit_curvature(self, centroids: np.ndarray, forces: np.ndarray) -> None:
        """Set α by the spread of the force over that of the position.

        Spreads are taken between successive draws, so they stay finite where atoms diffuse.
        """
        if len(centroids) < 2:
            return
        moves, changes = np.diff(centroids, axis=0), np.diff(forces, axis=0)
        moved = np.minimum(np.mean(moves**2, axis=0), 2 * self._most_variance)
        changed = np.mean(changes**2, axis=0)
        shape = self._springs.bead_shape
        if len(shape) == 2 and shape[0] > 1 and changed.any():
            net = changes.reshape(-1, *shape).sum(axis=1)
            self.unbound = bool(np.sum(net**2) < 1e-3 * np.sum(changes**2))
        if self.unbound:  # a free molecule turns, so each atom's axes must be alike
            moved, changed = (
                np.repeat(spread.reshape(shape).sum(axis=1), shape[1])
                for spread in (moved, changed)
            )
        if self._fixed.alpha is None:
            with np.errstate(all="ignore"):
                alpha = _SOFTENING * np.sqrt(changed / moved) / self._springs.inertia[0]
            self.alpha = np.where(np.isfinite(alpha) & (alpha > 0), alpha, self.alpha)

    def _fit_frequency(self, centroids: np.ndarray) -> None:
        """The slowest coordinate's frequency is its velocity's spread over its position's."""
        variance = np.minimum(centroids.var(axis=0), self._most_variance)
        widest = np.max(variance * self._springs.inertia[0] * self.alpha)
        if widest > 0:
            slowest = _SLOWEST_UNBOUND if self.unbound else _SLOWEST
            self.frequency = float(np.clip(widest**-0.5, slowest, 1.0))

    def _window_length(self) -> int:
        if self.n_draws < _SETTLED:
            return 6
        return min(2 * self.n_draws // 3, _LONGEST_WINDOW)

    _SAVED = (
        "alpha", "frequency", "unbound", "log_step", "mean_log_step",
        "n_draws", "window_start", "window",
    )  # fmt: skip

    def save(self) -> dict[str, np.ndarray]:
        return {name: np.array(getattr(self, name)) for name in self._SAVED}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        for name in self._SAVED:
            setattr(self, name, saved[name].copy() if saved[name].ndim else saved[name].item())
