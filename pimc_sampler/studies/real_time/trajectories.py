"""Trajectories from a chain's exact draws. Each is run twice: with a step, and with half of it."""

import contextlib
from typing import NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.jackknife import Blocks, Jackknife
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.methods.surrogate_transitions.transitions import SurrogateTransitions
from pimc_sampler.sampler import baoab
from pimc_sampler.sampler.chain import Chain, Probe
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.state import DrawSettings
from pimc_sampler.studies.real_time.measurements import Measurement
from pimc_sampler.studies.rpmd import highest_frequency, newtonian, travel

# Statistics, after a ring's name.
TRAJECTORIES = _names.AUXILIARY + "trajectories"
FREQUENCY = _names.AUXILIARY + "highest_frequency"
NET_FORCE = _names.AUXILIARY + "net_force"
HELD = _names.AUXILIARY + "is_held"
BY_AXIS = _names.AUXILIARY + "by_axis"
# How a pair of trajectories may end. A row of sums begins with a count of each.
WHOLE, UNSTABLE, FAILED = range(3)
_N_ENDINGS = 3
# A stored draw adds this share to a chain's trajectories. So a million take 700 draws.
_BATCH_SHARE = 1 / 64
# A trajectory is unstable if it has gained this many kT, and one more for each coordinate.
_HEATED = 30.0
# The highest frequency is measured in a chain's first so many draws, at every so manyth.
_LOOKS = (64, 16)
# An axis may be free if the squared net force along it is below this share of the atoms' own, and
# is so if that is rounding.
NO_NET_FORCE = 1e-3
_ROUNDING = 1e-20
# In kT: all atoms are shifted so far that the net force would do this work, and are held if it does
# a tenth of that. A calculator's noise does none.
_WORK = 3.0


def batch_size(n_made: int) -> int:
    return max(int(_BATCH_SHARE * n_made), 1)


def draws_for(n_trajectories: float) -> int:
    """The stored draws in which a chain makes at least so many."""
    n_made = 0
    draws = 0
    while n_made < n_trajectories:
        n_made += batch_size(n_made)
        draws += 1
    return draws


class Vibrations(Recorder):
    """A recorder of the highest frequency and of the axes with a net force, for trajectories."""

    name = "vibrations"
    _SAVED = ("n_seen",)

    def __init__(self, setup: Setup) -> None:
        self._name = setup.q.name
        shape = setup.springs.bead_shape
        self._atoms = shape if len(shape) == 2 else (1, setup.springs.mass.size)
        self.blanks = {
            self._name + FREQUENCY: np.float64(0),
            self._name + NET_FORCE: np.zeros((2, self._atoms[1])),
            self._name + HELD: np.zeros(self._atoms[1], dtype=bool),
        }
        self.reset()

    def reset(self) -> None:
        self.n_seen = 0

    def record(self, block: Block) -> None:
        if block.tuning:
            return
        forces = block.force[:, 0].reshape(block.size, *self._atoms)
        squares = [forces.sum(axis=1) ** 2, np.sum(forces**2, axis=1)]
        block.columns[self._name + NET_FORCE] = np.stack(squares, axis=1)
        last, period = _LOOKS
        for index in range(-self.n_seen % period, min(block.size, last - self.n_seen), period):
            beads = block.beads[index].copy()
            probe = block.probe_at(index)
            shifts = np.random.default_rng(self.n_seen + index).standard_normal((1, beads[0].size))
            block.column(self._name + FREQUENCY)[index] = highest_frequency(probe, beads, shifts)
            net, own = (x[index] for x in squares)
            is_in_doubt = (_ROUNDING * own < net) & (net < 10 * NO_NET_FORCE * own)
            for axis in np.flatnonzero(is_in_doubt).tolist():
                pull = forces[index, :, axis].sum() * len(beads) ** 0.5
                block.column(self._name + HELD)[index, axis] = _is_held(probe, beads, axis, pull)
            block.charge(index, probe.n_gradients)
        self.n_seen += block.size


def _is_held(probe: Probe, beads: np.ndarray, axis: int, pull: float) -> bool:
    """Tell a soft trap beside stiff bonds from no trap, by moving the ring against its `pull`."""
    probe.logp_at(beads)
    before = probe.rest_logp
    shifted = beads.copy()
    shifted[..., axis] -= _WORK / pull
    with contextlib.suppress(Exception):  # a calculator may have no room for that
        return probe.logp_at(shifted) > -np.inf and abs(probe.rest_logp - before) > _WORK / 10
    return False


class TrajectorySettings(NamedTuple):
    measurement: Measurement
    method: str
    on_cheap_forces: bool
    # One exact draw in so many starts a pair, and the steps have been halved so many times.
    every: int
    halvings: int

    @property
    def n_steps(self) -> int:
        """The number of steps in the finer trajectory."""
        return self.measurement.n_steps * 2 ** (self.halvings + 1)

    @property
    def time_step(self) -> float:
        return self.measurement.duration / self.n_steps


class Trajectories(Recorder):
    """A recorder of the sum over a batch of trajectories. Its owner may change `settings`."""

    name = "trajectories"
    _SAVED = ("seed", "n_made")
    kernels = (baoab.make_draws,)

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        settings: TrajectorySettings = setup.options["trajectories"]
        self.settings = settings
        self._statistic = setup.q.name + TRAJECTORIES
        self.blanks = {self._statistic: np.zeros(_N_ENDINGS + 2 * settings.measurement.size)}
        self._by_axis = setup.q.name + BY_AXIS
        if size := settings.measurement.size_by_axis:
            self.blanks[self._by_axis] = np.zeros(size)
        self._true = newtonian(setup.springs, setup.target, settings.method)
        self.reset()

    def reset(self) -> None:
        self.seed = 0
        self.n_made = 0

    def begin(self, origin: Start, probe: Probe) -> None:
        self.seed = int(origin.rng.integers(2**62))

    def open_batch(self) -> int:
        """Begin a batch of trajectories, and return the number of exact draws that it takes."""
        self._sums = self.blanks[self._statistic].copy()
        self._sums_by_axis = np.zeros(self.settings.measurement.size_by_axis)
        self._n_seen = 0
        return self.settings.every * batch_size(self.n_made)

    def record(self, block: Block) -> None:
        if block.tuning:
            return
        self._n_seen += 1
        if self._n_seen % self.settings.every == 0:
            ring = self._ring()
            self._add_pair(ring, block.beads[0].copy())
            block.charge(0, ring.n_gradients * (not self.settings.on_cheap_forces))
            if self._setup.has_calculator:  # the draw is recorded with its energies, long forgotten
                block.probe_at(0).logp_afresh()
        block.constants[self._statistic] = self._sums
        if self._sums_by_axis.size:
            block.constants[self._by_axis] = self._sums_by_axis

    def _ring(self) -> Chain:
        ring = self._true
        if self.settings.on_cheap_forces:
            runs = self._setup.find(SurrogateTransitions)
            if not (runs and runs.is_active):
                raise no_cheap_forces()
            ring = newtonian(self._setup.springs, runs.target, self.settings.method)
        ring.follow_target()
        ring.n_gradients = 0
        return ring

    def _add_pair(self, ring: Chain, beads: np.ndarray) -> None:
        rows = []
        for n_steps in self.settings.n_steps, self.settings.n_steps // 2:
            # Both start with the same velocities.
            ring.seed(np.random.default_rng([self.seed, self.n_made]))
            ending, row = self._run(ring, beads, n_steps)
            if ending != WHOLE:
                break
            rows.append(row)
        else:
            size = self.settings.measurement.size
            self._sums[_N_ENDINGS:] += np.concatenate([x[:size] for x in rows])
            self._sums_by_axis += rows[0][size:]
        self._sums[ending] += 1
        self.n_made += 1

    def _run(self, ring: Chain, beads: np.ndarray, n_steps: int) -> tuple[int, np.ndarray]:
        """Run one trajectory. Return how it has ended, and its row if it is whole."""
        measurement = self.settings.measurement
        step = measurement.duration / n_steps
        n_stops = measurement.n_stops(n_steps)
        # A calculator's dipole is at hand only just after its forces.
        is_external = self._setup.has_calculator
        at_once = 1 if is_external and not self.settings.on_cheap_forces else np.inf
        ring.move_to(beads)
        readings = [measurement.read(beads[None])]
        ceiling = ring.logp_and_energy()[1] + _HEATED + beads.size
        for draws in travel(ring, DrawSettings(step, n_steps // n_stops, 1), n_stops, at_once):
            if not (energy := draws.log["energy"].max()) < ceiling:
                return FAILED if is_external and np.isnan(energy) else UNSTABLE, np.zeros(0)
            readings.append(measurement.read(draws.beads.reshape(-1, *beads.shape)))
        series = np.concatenate(readings)
        if not np.isfinite(series).all():
            return FAILED, np.zeros(0)
        return WHOLE, measurement.row(series, step)


def no_cheap_forces() -> ValueError:
    return ValueError(
        "forces='cheap', but this ring has no cheap forces that pass the true test. They come from "
        "a calculator's surrogate=, or from the model that warm-up learns. Use forces='true'."
    )


class Sums(NamedTuple):
    """The mean row of a run's trajectories with each time step, and how they have ended."""

    fine: Jackknife
    coarse: Jackknife
    endings: np.ndarray
    # The sum of what `Measurement.size_by_axis` counts, if it was recorded.
    by_axis: np.ndarray | None

    @classmethod
    def of(cls, rows: np.ndarray, by_axis: np.ndarray | None) -> "Sums":
        """Sum the recorded batches. They grow, so they are first joined into equal blocks."""
        n_chains, count = Blocks(*rows.shape[:2]).shape
        sizes = rows[0, :, :_N_ENDINGS].sum(axis=1)
        middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        starts = np.searchsorted(middles, np.arange(count) / count)
        blocks = Blocks(n_chains, count)
        totals = blocks.totals_of(np.concatenate(np.add.reduceat(rows, starts, axis=1)))
        with np.errstate(all="ignore"):
            means = totals[:, _N_ENDINGS:] / totals[:, [WHOLE]]
        fine, coarse = (Jackknife(x, blocks) for x in np.split(means, 2, axis=1))
        return cls(
            fine,
            coarse,
            totals[0, :_N_ENDINGS],
            None if by_axis is None else by_axis.sum(axis=(0, 1)),
        )
