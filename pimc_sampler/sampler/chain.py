"""One chain's position, velocity and random state, and the way into the compiled loop."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from pimc_sampler.numerics import noise
from pimc_sampler.sampler import baoab, loop, transforms
from pimc_sampler.sampler import workspace as ws
from pimc_sampler.sampler.schemes import Scheme
from pimc_sampler.springs import Springs

_NOTHING = np.zeros(0)


class Target(Protocol):
    """The log density without the springs, as two C functions (see `pointers`)."""

    @property
    def addresses(self) -> tuple[int, int, int]:
        """Those of the gradient, the gradient followed by the density, and their other inputs."""

    def raise_failure(self, beads: np.ndarray) -> None:
        """Raise whatever made a call at `beads` fail."""


class CompiledMove(NamedTuple):
    """See `kernels.slate`."""

    slate: np.ndarray
    function: int
    data: int


class Plan(NamedTuple):
    step_size: float
    n_steps: int
    n_trajectories: int


class States(NamedTuple):
    """A chain's first rows and its entry in the log, after each of some draws. See `workspace`.

    They last until its next draws. For a single draw, `rows` are the chain's own.
    """

    rows: np.ndarray
    log: np.ndarray


class Outcome(NamedTuple):
    status: int
    gradients: int
    acceptance: float
    energy_error: float
    energy: float
    logp: float


_NO_MOVE = CompiledMove(_NOTHING, 0, 0)


class Chain:
    def __init__(self, springs: Springs, scheme: Scheme, target: Target) -> None:
        self.springs = springs
        self.target = target
        n_beads = springs.n_beads
        width = springs.mass.size
        size = n_beads * width
        kind, self._table = (
            transforms.staging_transform(n_beads)
            if scheme.staging
            else transforms.normal_mode_transform(n_beads, width)
        )
        # Rows start on cache lines, and the extra line keeps them out of each other's cache sets.
        stride = noise.padded(size) + 8
        memory = np.zeros(ws.N_ROWS * stride + 8)
        start = -memory.ctypes.data % 64 // 8
        self._rows = memory[start : start + ws.N_ROWS * stride].reshape(-1, stride)
        self._grids = self._rows[:, :size].reshape(-1, n_beads, width)
        self._setup = np.zeros(ws.N_SETUP, dtype=np.int64)
        self._setup[[ws.N_BEADS, ws.SIZE, ws.TRANSFORM]] = n_beads, size, kind
        self._memo = np.zeros(ws.N_MEMO)
        self._memo[ws.STRENGTH] = 1.0
        # Counts the calls of `probe`, each of which takes a gradient.
        self.n_probes = 0
        self.tables = (self._rows, self._setup, self._memo, self._table)
        self.lanes = np.zeros((4, noise.LANES), dtype=np.uint64)
        self.beads = self._grids[ws.BEADS].reshape(springs.shape)
        self.modes = self._grids[ws.MODES]
        self.velocity = self._grids[ws.VELOCITY]
        self.force = self._grids[ws.FORCE]
        self._here = self._room = self._rows[None, : ws.N_STATE]
        self._log = np.empty((1, ws.N_LOG))
        self.use(scheme)
        self.follow_target()

    def use(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self._grids[ws.MOBILITY] = scheme.mobility
        self._grids[ws.FRICTION] = scheme.friction
        self._grids[ws.STIFFNESS] = scheme.stiffness
        self._grids[ws.ROTATED] = scheme.rotated
        self._setup[ws.CAYLEY] = scheme.cayley
        self._memo[ws.JITTER : ws.CAUTION + 1] = scheme.jitter, scheme.slide, scheme.caution
        self._memo[ws.PREPARED_FOR] = 0.0

    def follow_target(self) -> None:
        """Take note that the beads, or the target's other inputs, have changed."""
        self._setup[ws.GRADIENT :] = self.target.addresses
        self._stale = True

    def seed(self, rng: np.random.Generator) -> None:
        self.lanes[:] = noise.seed_lanes(rng)
        self.velocity[:] = rng.standard_normal(self.velocity.shape)
        if self.scheme.metropolis:
            self._memo[ws.THRESHOLD] = rng.uniform(-1, 1)

    def move_to(self, beads: np.ndarray) -> None:
        self.beads[...] = beads
        kind = int(self._setup[ws.TRANSFORM])
        self.modes[:] = transforms.coordinates_of(kind, self._table, self._grids[ws.BEADS])
        self._stale = True

    def logp_at(self, beads: np.ndarray) -> float:
        if self.scheme.metropolis:  # its loop finds the modes, far sooner than Python would
            self.beads[...] = beads
            self._memo[ws.BEADS_HAVE_MOVED] = True
            self._stale = True
        else:
            self.move_to(beads)
        return self.probe()

    def probe(self) -> float:
        """The log density after a change: -inf if it or its gradient is not finite."""
        self.n_probes += 1
        logp = self.evaluate().logp
        return logp if math.isfinite(logp) and np.isfinite(self.force).all() else -np.inf

    def refresh(self) -> int:
        """Make sure that the force is known. Returns the number of gradients that this took."""
        return self.evaluate().gradients if self._stale else 0

    def evaluate(self) -> Outcome:
        """The energies where the chain stands."""
        return self.advance(1.0, 0, 0)

    def advance(self, step_size: float, n_steps: int, n_trajectories: int = 1) -> Outcome:
        self._run(self._here, self._log, step_size, n_steps, n_trajectories, _NOTHING, _NO_MOVE)
        status, gradients, acceptance, error, energy, logp, *_ = self._log[0].tolist()
        return Outcome(int(status), int(gradients), acceptance, error, energy, logp)

    def draws(
        self,
        plan: Plan,
        count: int = 1,
        move: CompiledMove | None = None,
        tuner: np.ndarray = _NOTHING,
    ) -> States:
        """At most so many. Without a Metropolis test, a draw's trajectories run on as one."""
        if count > len(self._room):
            self._room = np.empty((count, *self._here.shape[1:]))
        rows = self._room if count > 1 else self._here
        log = np.empty((count, ws.N_LOG + (4 * self.modes.shape[1] if tuner.size else 0)))
        made = self._run(rows, log, *plan, tuner, move or _NO_MOVE)
        return States(rows, log) if made == len(rows) == count else States(rows[:made], log[:made])

    def _run(
        self,
        rows: np.ndarray,
        log: np.ndarray,
        step_size: float,
        n_steps: int,
        count: int,
        tuner: np.ndarray,
        move: CompiledMove,
    ) -> int:
        own = (*self.tables, self.lanes, rows, log)
        stale = self._stale
        if self.scheme.metropolis:
            made = loop.make_draws(*own, step_size, n_steps, count, stale, tuner, *move)
        else:
            made = baoab.make_draws(*own, step_size, n_steps * count, stale)
        self._stale = not made
        if not made:
            self.target.raise_failure(self.beads)
        return made

    def here(self, outcome: Outcome | None = None) -> States:
        """Where it stands, as a single draw."""
        row = [*(outcome or Outcome(0, 0, 1, 0, 0, 0)), np.nan, self.rest_logp, np.nan, 0]
        return States(self._here, np.array([row], dtype=np.float64))

    def stand_at(self, states: States, draw: int) -> None:
        self._here[0] = states.rows[draw]
        self._memo[ws.REST_LOGP] = states.log[draw, ws.LOG_REST]

    @property
    def rest_logp(self) -> float:
        """The log density without the springs, as last evaluated."""
        return self._memo[ws.REST_LOGP]

    @property
    def threshold(self) -> float:
        """The uniform number of the Metropolis test, between -1 and 1."""
        return self._memo[ws.THRESHOLD]

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._memo[ws.THRESHOLD] = value

    @property
    def strength(self) -> float:
        """The factor on that density, which is below 1 for a replica."""
        return self._memo[ws.STRENGTH]

    def weaken(self, strength: float) -> None:
        self._rescale(strength / self.strength)
        self._memo[ws.STRENGTH] = strength

    def _rescale(self, factor: float) -> None:
        self.force *= factor
        self._memo[ws.REST_LOGP] *= factor

    def trade_with(self, other: "Chain") -> None:
        """Swap positions. Each keeps its velocity and its strength."""
        rows = [ws.BEADS, ws.MODES, ws.FORCE]
        mine = self._memo
        theirs = other._memo
        self._grids[rows], other._grids[rows] = other._grids[rows], self._grids[rows]
        mine[ws.REST_LOGP] = other.rest_logp
        theirs[ws.REST_LOGP] = self.rest_logp
        self._rescale(self.strength / other.strength)
        other._rescale(other.strength / self.strength)

    @contextmanager
    def excursion(self) -> Iterator[None]:
        """The chain, which must have been evaluated, comes back to the last bit."""
        saved = self.save()
        try:
            yield
        finally:
            self.restore(saved)

    def save(self) -> dict[str, np.ndarray]:
        """All that the next step depends on, to the last bit."""
        saved = {
            "phase": self._grids[: ws.N_STATE].copy(),
            "lanes": self.lanes.copy(),
            "rest_logp": self._memo[ws.REST_LOGP].copy(),
        }
        return saved | ({"threshold": self._memo[ws.THRESHOLD]} if self.scheme.metropolis else {})

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        self._grids[: ws.N_STATE] = saved["phase"]
        self.lanes[:] = saved["lanes"]
        self._memo[ws.REST_LOGP] = saved["rest_logp"]
        self._memo[ws.THRESHOLD] = saved.get("threshold", 0.0)
        self._stale = False
