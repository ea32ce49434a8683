"""One chain's position, velocity and random state, and the way into the compiled loop."""

from typing import NamedTuple, Protocol

import numpy as np

from pimc_sampler.dynamics import baoab, transforms
from pimc_sampler.dynamics.schemes import Scheme
from pimc_sampler.numerics import noise
from pimc_sampler.ring.springs import Springs


class Target(Protocol):
    """The log density without the springs, as two C functions (see `pointers`)."""

    @property
    def addresses(self) -> tuple[int, int, int]:
        """Those of the gradient, the gradient followed by the density, and their other inputs."""

    def raise_failure(self, beads: np.ndarray) -> None:
        """Raise whatever made a call at `beads` fail."""


class Outcome(NamedTuple):
    status: int
    gradients: int
    acceptance: float
    energy_error: float
    energy: float
    logp: float


class Chain:
    def __init__(self, springs: Springs, scheme: Scheme, target: Target) -> None:
        self.springs, self.target = springs, target
        n_beads, width = springs.n_beads, springs.mass.size
        size = n_beads * width
        kind, self._table = (
            transforms.staging_transform(n_beads)
            if scheme.staging
            else transforms.normal_mode_transform(n_beads, width)
        )
        # Rows start on cache lines, and the extra line keeps them out of each other's cache sets.
        stride = noise.padded(size) + 8
        memory = np.zeros(baoab.N_ROWS * stride + 8)
        start = -memory.ctypes.data % 64 // 8
        self._rows = memory[start : start + baoab.N_ROWS * stride].reshape(-1, stride)
        self._grids = self._rows[:, :size].reshape(-1, n_beads, width)
        self._setup = np.zeros(baoab.N_SETUP, dtype=np.int64)
        self._setup[[baoab.N_BEADS, baoab.SIZE, baoab.TRANSFORM]] = n_beads, size, kind
        self._memo = np.zeros(2)
        self.lanes = np.zeros((4, noise.LANES), dtype=np.uint64)
        self.beads = self._grids[baoab.BEADS].reshape(springs.shape)
        self.modes, self.velocity = self._grids[baoab.MODES], self._grids[baoab.VELOCITY]
        self.force = self._grids[baoab.FORCE]
        self.use(scheme)
        self.follow_target()

    def use(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self._grids[baoab.MOBILITY] = scheme.mobility
        self._grids[baoab.FRICTION] = scheme.friction
        self._grids[baoab.STIFFNESS] = scheme.stiffness
        self._grids[baoab.ROTATED] = scheme.rotated
        self._setup[baoab.CAYLEY] = scheme.cayley
        self._memo[baoab.PREPARED_STEP] = 0.0

    def follow_target(self) -> None:
        """Take note that the target's other inputs have changed."""
        self._setup[baoab.GRADIENT :] = self.target.addresses
        self._stale = True

    def load(self) -> None:
        """Compile the loop now, so that forked workers inherit it."""
        self._stale = False
        self.advance(1.0, 0, 0)
        self._stale = True

    def seed(self, rng: np.random.Generator) -> None:
        self.lanes[:] = noise.seed_lanes(rng)
        self.velocity[:] = rng.standard_normal(self.velocity.shape)

    def move_to(self, beads: np.ndarray) -> None:
        self.beads[...] = beads
        kind = int(self._setup[baoab.TRANSFORM])
        self.modes[:] = transforms.coordinates_of(kind, self._table, self._grids[baoab.BEADS])
        self._stale = True

    def logp_at(self, beads: np.ndarray) -> float:
        """Move there, and return the log density: -inf if it or its gradient is not finite."""
        self.move_to(beads)
        logp = self.advance(1.0, 0, 0).logp
        return logp if np.isfinite(logp) and np.isfinite(self.force).all() else -np.inf

    def advance(
        self,
        step_size: float,
        n_steps: int,
        n_trajectories: int = 1,
        metropolis: bool = False,
        jitter: float = 0.0,
    ) -> Outcome:
        result = baoab.advance(
            self._rows, self._setup, self._memo, self._table, self.lanes,
            step_size, jitter, n_steps, n_trajectories, metropolis, self._stale,
        )  # fmt: skip
        self._stale = result[0] == baoab.MODEL_FAILED
        if self._stale:
            self.target.raise_failure(self.beads)
        return Outcome._make(result)

    def save(self) -> dict[str, np.ndarray]:
        """All that the next step depends on, to the last bit."""
        return {
            "phase": self._grids[: baoab.N_STATE].copy(),
            "lanes": self.lanes.copy(),
            "rest_logp": self._memo[baoab.REST_LOGP].copy(),
        }

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self._grids[: baoab.N_STATE] = saved["phase"]
        self.lanes[:] = saved["lanes"]
        self._memo[baoab.REST_LOGP] = saved["rest_logp"]
        self._stale = False
