"""One chain's position, velocity and random state, and the way into the compiled kernels."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from pimc_sampler._jit.decorators import unchecked
from pimc_sampler._saved import Saved, State
from pimc_sampler.numerics import noise
from pimc_sampler.sampler import baoab, energies, loop, transforms
from pimc_sampler.sampler.compiled_moves import NO_MOVE, CompiledMove
from pimc_sampler.sampler.metropolis import MetropolisTest
from pimc_sampler.sampler.schemes import Scheme
from pimc_sampler.sampler.state import (
    Density,
    Draws,
    DrawSettings,
    Dynamics,
    LogEntry,
    Position,
    Thermostat,
)
from pimc_sampler.sampler.turning import NO_TURN, Turner
from pimc_sampler.springs import Springs


class Target(Protocol):
    """The log density without the springs, as two C functions."""

    @property
    def addresses(self) -> tuple[int, int, int]:
        """The addresses of the gradient, of the gradient with the density, and of their inputs."""

    def raise_failure(self, beads: np.ndarray) -> None:
        """Raise whatever made a call at `beads` fail."""


class Outcome(NamedTuple):
    """The first fields of a `LogEntry`."""

    status: int
    gradients: int
    acceptance: float
    energy_error: float
    energy: float
    logp: float


class Snapshot(NamedTuple):
    """A chain's state at some point within a draw."""

    modes: np.ndarray
    force: np.ndarray
    rest_logp: float
    # Twice the centroid's kinetic energy, less its mean.
    excess_heat: float


class Probe:
    """A ring that can be put anywhere, and evaluated there. Diagnostics get one, and no chain."""

    def __init__(self, springs: Springs, target: Target, density: Density, here: Position) -> None:
        self.springs = springs
        self.target = target
        self.density = density
        self.here = here
        # A probe has none, and any numbers serve in its place.
        self._velocity = here.modes
        self.beads = here.beads.reshape(springs.shape)
        self.modes = here.modes.reshape(springs.n_beads, -1)
        self.force = here.force.reshape(springs.n_beads, -1)
        # Those that it has taken outside the compiled loops, which count their own.
        self.n_gradients = 0
        self._stale = energies.NOTHING

    @property
    def rest_logp(self) -> float:
        """The log density without the springs, as last evaluated."""
        return self.here.rest_logp[0]

    def move_to(self, beads: np.ndarray) -> None:
        self.beads[...] = beads
        by_coordinate = self.beads.reshape(self.modes.shape)
        self.modes[:] = transforms.coordinates_of(self.density.transform, by_coordinate)
        self._stale = energies.FORCE

    def stand_at(self, draws: Draws, index: int) -> None:
        """Move to one of the `draws`, and start the count of gradients again."""
        self.here.beads[:] = draws.beads[index]
        self.here.modes[:] = draws.modes[index]
        self.here.force[:] = draws.force[index]
        self.here.rest_logp[0] = draws.log["rest_logp"][index]
        self.n_gradients = 0
        self._stale = energies.NOTHING

    def logp_at(self, beads: np.ndarray) -> float:
        """Go there. The result is -inf if the log density or its gradient is not finite."""
        if self.density.transform.kind == transforms.STAGING:
            self.move_to(beads)
        else:  # the kernel finds the modes, far sooner than NumPy would
            self.beads[...] = beads
            self._stale = energies.MODES
        return self.logp_afresh()

    def logp_afresh(self) -> float:
        """Evaluate the log density here again, after a change that the probe cannot know of."""
        self._stale = max(self._stale, energies.FORCE)
        logp, _ = self.logp_and_energy()
        return logp if math.isfinite(logp) and np.isfinite(self.force).all() else -np.inf

    def refresh(self) -> None:
        """Make sure that the force is known."""
        if self._stale:
            self.logp_and_energy()

    def logp_and_energy(self) -> tuple[float, float]:
        self.n_gradients += self._stale != energies.NOTHING
        evaluate = unchecked(energies.evaluate)
        has_run, spring, kinetic = evaluate(self.here, self.density, self._velocity, self._stale)
        if not has_run:
            self.target.raise_failure(self.beads)
        self._stale = energies.NOTHING
        logp = self.here.rest_logp.item() - spring
        return logp, kinetic - logp

    def as_draw(self, outcome: Outcome | None = None) -> Draws:
        """Give the present position as a single draw, which shares its arrays."""
        log = LogEntry.table()
        log[0] = (*(outcome or Outcome(0, 0, 1, 0, 0, 0)), np.nan, self.rest_logp, np.nan, 0)
        return Draws(self.here.beads[None], self.here.modes[None], self.here.force[None], log)


class Chain(Probe, Saved):
    def __init__(self, springs: Springs, scheme: Scheme, target: Target) -> None:
        size = springs.n_beads * springs.mass.size
        padded = _aligned_rows(15 if scheme.metropolis else 20, size)
        rows = iter(padded[:, :size])
        # What a checkpoint holds.
        self._phase = padded[:4, :size].reshape(4, springs.n_beads, -1)
        beads, modes, velocity, force = (next(rows) for _ in range(4))
        decay, spread, _ = (next(rows) for _ in range(3))
        self.velocity = self._phase[2]
        self.lanes = np.zeros((4, noise.LANES), dtype=np.uint64)

        self._mobility = next(rows)
        self._before = Position(next(rows), next(rows), next(rows), rest_logp=np.zeros(1))
        self._test = MetropolisTest(self._before, next(rows), np.zeros(1), 0.0, 0.0, 0.0, NO_TURN)
        self._turner: Turner | None = None
        self._thermostat = Thermostat(
            friction=next(rows),
            decay=decay,
            spread=spread,
            prepared_for=np.zeros(1),
            noise=padded[6, : noise.padded(size)],
            lanes=self.lanes,
            block=padded[:7],
        )
        transform = transforms.transform_for(springs.n_beads, springs.mass.size, scheme.staging)
        density = Density(transform, next(rows), *target.addresses, 1.0, padded[-1, : size + 1])
        if not scheme.metropolis:
            self._drift = baoab.Drift(next(rows), scheme.cayley, *(next(rows) for _ in range(4)))

        super().__init__(springs, target, density, Position(beads, modes, force, np.zeros(1)))
        self._velocity = velocity
        self._probe = Probe(springs, target, density, self._before)
        self._single = self.as_draw()[:3]
        self._room: Any = self._single
        self._stale = energies.FORCE
        self.use(scheme)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is blank, since a chain holds addresses and views. Its step restores its state."""
        return Chain, (self.springs, self.scheme, self.target)

    def use(self, scheme: Scheme) -> None:
        self.scheme = scheme
        shape = self.modes.shape
        turned = scheme.turned
        self._mobility.reshape(shape)[:] = (turned or scheme).mobility
        self._thermostat.friction.reshape(shape)[:] = (turned or scheme).friction
        if not (turned and self._turner and self._turner.modes is turned.modes):
            self._turner = Turner(turned.modes, len(self.modes)) if turned else None
        self._thermostat.prepared_for[0] = 0.0
        self.density.stiffness.reshape(shape)[:] = scheme.stiffness
        if scheme.metropolis:
            jitter, slide, caution = map(float, (scheme.jitter, scheme.slide, scheme.caution))
            turn = self._turner.turn if self._turner else NO_TURN
            self._test = MetropolisTest(*self._test[:3], jitter, slide, caution, turn)
        else:
            self._drift.rotated.reshape(shape)[:] = scheme.rotated

    def follow_target(self) -> None:
        """Take note that the target's other inputs have changed."""
        transform, stiffness, *_, strength, results = self.density
        self.density = Density(transform, stiffness, *self.target.addresses, strength, results)
        self._stale = max(self._stale, energies.FORCE)

    def seed(self, rng: np.random.Generator) -> None:
        self.lanes[:] = noise.seed_lanes(rng)
        self.velocity[:] = rng.standard_normal(self.velocity.shape)
        if self.scheme.metropolis:
            self.threshold = rng.uniform(-1, 1)

    def draws(
        self,
        plan: DrawSettings,
        count: int = 1,
        move: CompiledMove = NO_MOVE,
        tuner: loop.Tuner = loop.NO_TUNER,
    ) -> Draws:
        """Make at most `count` draws. Without a test, a draw's trajectories run on as one."""
        self.refresh()
        if count > len(self._room[0]):
            self._room = np.empty((3, count, self.beads.size))
        beads, modes, force = self._room if count > 1 else self._single
        draws = Draws(beads, modes, force, LogEntry.table(count))
        state = Dynamics(self.here, self._velocity, self._mobility, self.density, self._thermostat)
        if self.scheme.metropolis:
            made = unchecked(loop.make_draws)(state, self._test, plan, move, tuner, draws)
        else:
            made = unchecked(baoab.make_draws)(state, self._drift, plan, draws)
        if not made:
            self._stale = energies.FORCE
            if self._turner:
                self._turner.raise_failure()
            self.target.raise_failure(self.beads)
        return draws if made == len(draws.beads) == count else draws.first(made)

    @property
    def draws_at_once(self) -> int:
        """The number of draws that take about 50 MB."""
        return max(2_000_000 // self.beads.size, 1)

    def advance(self, step_size: float, n_steps: int, n_trajectories: int = 1) -> Outcome:
        """Make one draw by trajectories alone, without a move."""
        entry = self.draws(DrawSettings(step_size, n_steps, n_trajectories)).log.item(0)
        return Outcome(*entry[: len(Outcome._fields)])

    def snapshot(self) -> Snapshot:
        heat = float(np.sum(self.velocity[0] ** 2 - 1))
        return Snapshot(self.modes.copy(), self.force.copy(), self.rest_logp, heat)

    def probe(self) -> Probe:
        """Make a probe in the chain's scratch arrays, which lasts until the chain's next draw."""
        self._probe.density = self.density
        return self._probe

    @property
    def threshold(self) -> float:
        """The uniform number of the Metropolis test, between -1 and 1."""
        return self._test.threshold[0]

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._test.threshold[0] = value

    def weaken(self, strength: float) -> None:
        """Make that the factor on the model's log density."""
        self._rescale(strength / self.density.strength)
        self.density = self.density._replace(strength=float(strength))

    def _rescale(self, factor: float) -> None:
        self.force *= factor
        self.here.rest_logp[0] *= factor

    def trade_with(self, other: "Chain") -> None:
        """Swap positions. Each keeps its velocity and its strength."""
        for mine, theirs in zip(self.here, other.here, strict=True):
            kept = mine.copy()
            mine[:] = theirs
            theirs[:] = kept
        self._rescale(self.density.strength / other.density.strength)
        other._rescale(other.density.strength / self.density.strength)

    def save(self) -> State:
        """Copy all that the next step depends on, to the last bit."""
        saved: dict[str, Any] = {"phase": self._phase.copy(), "lanes": self.lanes.copy()}
        saved["rest_logp"] = self.rest_logp
        if self.scheme.metropolis:
            saved["threshold"] = self.threshold
        return saved

    def restore(self, saved: State) -> None:
        self._phase[:] = saved["phase"]
        self.lanes[:] = saved["lanes"]
        self.here.rest_logp[0] = saved["rest_logp"]
        self._test.threshold[0] = saved.get("threshold", 0.0)
        self._stale = energies.NOTHING


def _aligned_rows(count: int, size: int) -> np.ndarray:
    """Allocate rows on cache lines, with a spare line so that they share no cache set."""
    stride = noise.padded(size) + 8
    memory = np.zeros(count * stride + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + count * stride].reshape(count, stride)
